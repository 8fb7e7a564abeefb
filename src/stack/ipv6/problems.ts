/** What RFC 8200 §4 has a host refuse in extension headers. */
import * as ipv6 from '../../ipv6/index.ts';
import { icmp } from '../../ipv6/index.ts';
import type { Counters } from '../link.ts';

export interface Problem {
  readonly reason: keyof Counters['drops'];
  /** The code and the pointer of a Parameter Problem, if the sender is to get one. */
  readonly report?: readonly [code: number, pointer: number];
}

const DATA = 2;
const ROUTING_TYPE = 2;
const SEGMENTS_LEFT = 3;
/** The top bits of an option's type. */
const [DISCARD, REPORT] = [0x40, 0x80];
/** Of UDP and of ICMPv6. */
const UPPER_HEADER_LENGTH = 8;

/** §4.2. The stack knows no option. */
function optionsProblem(packet: Uint8Array, at: number, end: number): Problem | undefined {
  const options = ipv6.parseOptions(packet.subarray(at + DATA, end));
  if (!options) return { reason: 'badIpOptions' };
  const unknown = options.find(({ type }) => type >= DISCARD);
  if (!unknown) return undefined;
  const pointer = unknown.data.byteOffset - packet.byteOffset - DATA;
  return {
    reason: 'badIpOptions',
    report: unknown.type >= REPORT ? [icmp.UNKNOWN_OPTION, pointer] : undefined,
  };
}

function headerProblem(
  packet: Uint8Array,
  type: number,
  at: number,
  end: number,
  typeAt: number,
): Problem | undefined {
  if (type === ipv6.FRAGMENT) return undefined;
  if (type === ipv6.ROUTING) {
    if (packet[at + SEGMENTS_LEFT] === 0) return undefined;
    return { reason: 'sourceRouted', report: [icmp.BAD_FIELD, at + ROUTING_TYPE] };
  }
  if (type === ipv6.HOP_BY_HOP && at !== ipv6.HEADER_LENGTH)
    return { reason: 'badIpHeader', report: [icmp.UNKNOWN_NEXT_HEADER, typeAt] };
  return optionsProblem(packet, at, end);
}

/** §4.5. A first fragment must show its ports, or it could slip past a firewall. */
function fragmentProblem(
  packet: Uint8Array,
  chain: ipv6.HeaderChain,
  isComplete: boolean,
): Problem | undefined {
  const { fragmentAt, fragmentOffset, payloadAt } = chain;
  const length = packet.length - fragmentAt - ipv6.fragment.HEADER_LENGTH;
  const bad = (code: number, pointer: number): Problem => ({
    reason: 'badIpHeader',
    report: [code, pointer],
  });
  if (fragmentOffset === 0 && (!isComplete || payloadAt + UPPER_HEADER_LENGTH > packet.length))
    return bad(icmp.INCOMPLETE_CHAIN, 0);
  if (ipv6.fragment.more(packet, fragmentAt) && length % 8 !== 0)
    return bad(icmp.BAD_FIELD, ipv6.PAYLOAD_LENGTH);
  if (fragmentOffset + length > ipv6.MAX_PAYLOAD_LENGTH)
    return bad(icmp.BAD_FIELD, fragmentAt + ipv6.fragment.OFFSET);
  return undefined;
}

/** The first reason to drop `packet`, which is exactly one packet. */
export function findProblem(packet: Uint8Array): Problem | undefined {
  const chain = new ipv6.HeaderChain();
  let problem: Problem | undefined;
  const isComplete = chain.read(packet, 0, packet.length, (type, at, end, typeAt) => {
    problem ??= headerProblem(packet, type, at, end, typeAt);
  });
  if (chain.isFragment) problem ??= fragmentProblem(packet, chain, isComplete);
  return problem ?? (isComplete ? undefined : { reason: 'badIpHeader' });
}
