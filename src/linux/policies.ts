/** The host's rules that a kernel socket's packets pass and AF_XDP's do not: netfilter, IPsec and `tc`. */
import { SystemError } from '../../shim/errors.ts';
import { Attributes, NLM_F_DUMP, request, requestBy } from './netlink.ts';
import { readProc } from './process.ts';

const NETLINK_NETFILTER = 12;
const NFT_GETCHAIN = (10 << 8) | 4;
const NFGENMSG_LENGTH = 4;
const NFTA_CHAIN = { table: 1, name: 3, hook: 4, policy: 5, use: 6, type: 7 };
const NFTA_HOOK_HOOKNUM = 1;
const NF_INET_FORWARD = 2;
const NF_DROP = 0;

const NETLINK_XFRM = 6;
const XFRM_MSG_GETSPDINFO = 0x25;
const XFRM_FLAGS_LENGTH = 4;
const XFRMA_SPD_INFO = 1;

const RTM_GETQDISC = 38;
const TCMSG = { length: 20, index: 4, handle: 8 };
const TCA_KIND = 1;

/** A kernel that lacks a subsystem has no rules in it. Without CAP_NET_ADMIN none can be seen. */
function answersOf(ask: () => Buffer[]): Buffer[] {
  try {
    return ask();
  } catch (error) {
    if (error instanceof SystemError) return [];
    throw error;
  }
}

/** Where the host has NAT rules and other netfilter rules, in words. Those for forwarding alone are left out. */
export function netfilterRules(): { nat: string[]; firewall: string[] } {
  const found = { nat: [] as string[], firewall: [] as string[] };
  const query = Buffer.alloc(NFGENMSG_LENGTH);
  const list = (): Buffer[] =>
    requestBy(NETLINK_NETFILTER)('list the chains', NFT_GETCHAIN, NLM_F_DUMP, query);
  for (const body of answersOf(list)) {
    const chain = new Attributes(body, NFGENMSG_LENGTH);
    const hook = chain.nested(NFTA_CHAIN.hook).bytes(NFTA_HOOK_HOOKNUM)?.readUInt32BE();
    const [rules, policy] = [NFTA_CHAIN.use, NFTA_CHAIN.policy].map((type) =>
      chain.bytes(type)?.readUInt32BE(),
    );
    if (hook === undefined || hook === NF_INET_FORWARD || (rules === 0 && policy !== NF_DROP)) continue;
    const kind = chain.text(NFTA_CHAIN.type) === 'nat' ? 'nat' : 'firewall';
    found[kind].push(`nftables chain ${chain.text(NFTA_CHAIN.table)}/${chain.text(NFTA_CHAIN.name)}`);
  }
  for (const ip of ['ip', 'ip6']) {
    for (const table of readProc(`thread-self/net/${ip}_tables_names`, /(.+)\n/s)?.split('\n') ?? [])
      found[table === 'nat' ? 'nat' : 'firewall'].push(`${ip}tables-legacy table ${table}`);
  }
  return found;
}

/** Whether any IPsec policy covers what the host sends or receives. */
export function hasIpsecPolicies(): boolean {
  const query = Buffer.alloc(XFRM_FLAGS_LENGTH);
  const count = (): Buffer[] => requestBy(NETLINK_XFRM)('count the policies', XFRM_MSG_GETSPDINFO, 0, query);
  return answersOf(count).some((body) => {
    const counts = new Attributes(body, XFRM_FLAGS_LENGTH).bytes(XFRMA_SPD_INFO)!;
    const [inbound, outbound] = [counts.readUInt32LE(0), counts.readUInt32LE(4)];
    return inbound + outbound > 0;
  });
}

/** The kinds of the qdiscs that somebody has added to an interface. The kernel's own have no handle. */
export function addedQdiscs(index: number): string[] {
  return answersOf(() => request('list the qdiscs', RTM_GETQDISC, NLM_F_DUMP, Buffer.alloc(TCMSG.length)))
    .filter((body) => body.readInt32LE(TCMSG.index) === index && body.readUInt32LE(TCMSG.handle) !== 0)
    .map((body) => new Attributes(body, TCMSG.length).text(TCA_KIND)!);
}
