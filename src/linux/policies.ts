/** The host's rules that a kernel socket's packets pass and AF_XDP's do not: netfilter, IPsec and `tc`. */
import { SystemError } from '../../shim/errors.ts';
import { Attributes, NETLINK_ROUTE, NLM_F_DUMP, requestBy } from './netlink.ts';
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

/** The kernel tries to load a module for each request to a subsystem that it lacks, which is slow. */
const absent = new Set<number>();

/** A subsystem that the kernel lacks has no rules. Without CAP_NET_ADMIN none can be seen. */
function ask(protocol: number, type: number, flags: number, length: number): Buffer[] {
  if (absent.has(protocol)) return [];
  try {
    return requestBy(protocol)("list the host's rules", type, flags, Buffer.alloc(length));
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    if (error.code === 'EPROTONOSUPPORT' || error.code === 'EINVAL') absent.add(protocol);
    return [];
  }
}

/** Where the host has NAT rules and other netfilter rules, in words. Those for forwarding alone are left out. */
export function netfilterRules(): { nat: string[]; firewall: string[] } {
  const found = { nat: [] as string[], firewall: [] as string[] };
  for (const body of ask(NETLINK_NETFILTER, NFT_GETCHAIN, NLM_F_DUMP, NFGENMSG_LENGTH)) {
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
  return ask(NETLINK_XFRM, XFRM_MSG_GETSPDINFO, 0, XFRM_FLAGS_LENGTH).some((body) => {
    const counts = new Attributes(body, XFRM_FLAGS_LENGTH).bytes(XFRMA_SPD_INFO)!;
    const [inbound, outbound] = [counts.readUInt32LE(0), counts.readUInt32LE(4)];
    return inbound + outbound > 0;
  });
}

/** The kinds of the qdiscs that somebody has added to an interface. The kernel's own have no handle. */
export function addedQdiscs(index: number): string[] {
  return ask(NETLINK_ROUTE, RTM_GETQDISC, NLM_F_DUMP, TCMSG.length)
    .filter((body) => body.readInt32LE(TCMSG.index) === index && body.readUInt32LE(TCMSG.handle) !== 0)
    .map((body) => new Attributes(body, TCMSG.length).text(TCA_KIND)!);
}
