/** A firewall rule as users write it, and as the numbers that packets are compared with. */
import { PROTOCOL_ICMP, PROTOCOL_TCP, PROTOCOL_UDP } from '../ipv4/header.ts';
import { PROTOCOL_ICMP as PROTOCOL_ICMPV6 } from '../ipv6/header.ts';
import { expected, invalidRule } from './errors.ts';
import { ANY_VERSION, type CompiledPrefix, compilePrefix } from './prefix.ts';

export const PROTOCOLS = {
  icmp: PROTOCOL_ICMP,
  icmpv6: PROTOCOL_ICMPV6,
  tcp: PROTOCOL_TCP,
  udp: PROTOCOL_UDP,
} as const;
export const ANY_PROTOCOL = -1;
const MAX_PORT = 65_535;

/** One port, or the first and last of a range. */
export type Ports = number | readonly [first: number, last: number];

/** Matches the packets that meet all of its conditions. With no address it holds for both IPv4 and IPv6. */
export interface Rule {
  readonly action: 'allow' | 'drop';
  /** A name, or a number from 0 to 255. `icmp` covers ICMPv6 too. */
  readonly protocol?: keyof typeof PROTOCOLS | number;
  /** The source address or prefix, such as `192.0.2.7`, `10.0.0.0/8` or `2001:db8::/32`. */
  readonly from?: string;
  /** The source port. Only UDP and TCP packets match a rule that has ports. */
  readonly fromPort?: Ports;
  /** The destination address or prefix. */
  readonly to?: string;
  /** The destination port. */
  readonly toPort?: Ports;
}

/** One end of a packet. */
export interface Side extends CompiledPrefix {
  readonly firstPort: number;
  readonly lastPort: number;
}

export interface CompiledRule {
  readonly drop: boolean;
  /** Of IP: 4, 6 or `ANY_VERSION`. */
  readonly version: number;
  readonly protocol: number;
  readonly ipv6Protocol: number;
  readonly needsPorts: boolean;
  readonly source: Side;
  readonly destination: Side;
}

const FIELDS = ['action', 'protocol', 'from', 'fromPort', 'to', 'toPort'];

export function hasPorts(protocol: number): boolean {
  return protocol === PROTOCOL_UDP || protocol === PROTOCOL_TCP;
}

function isInteger(value: unknown, max: number): value is number {
  return typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= max;
}

function compileProtocol(protocol: Rule['protocol']): number {
  if (protocol === undefined) return ANY_PROTOCOL;
  if (isInteger(protocol, 255)) return protocol;
  if (typeof protocol === 'string' && Object.hasOwn(PROTOCOLS, protocol)) return PROTOCOLS[protocol];
  throw expected('udp, tcp, icmp, icmpv6 or a protocol number from 0 to 255', protocol);
}

function compileSide(prefix: string | undefined, ports: Ports = [0, MAX_PORT]): Side {
  const range: unknown[] = Array.isArray(ports) ? ports : [ports, ports];
  const [firstPort, lastPort] = range;
  if (range.length !== 2 || !isInteger(firstPort, MAX_PORT) || !isInteger(lastPort, MAX_PORT)) {
    throw expected(`a port or a range of ports from 0 to ${MAX_PORT}`, ports);
  }
  if (firstPort > lastPort) throw invalidRule(`the port range ${firstPort}-${lastPort} runs backwards.`);
  const { version, address, mask, rest } = compilePrefix(prefix);
  return { version, address, mask, rest, firstPort, lastPort };
}

/** Checks everything, because a condition that was misspelt and ignored would widen the rule. */
export function compileRule(rule: Rule): CompiledRule {
  if (typeof rule !== 'object' || rule === null) throw expected('a rule, as text or an object', rule);
  const stray = Object.keys(rule).find((field) => !FIELDS.includes(field));
  if (stray !== undefined) throw expected(`one of the fields ${FIELDS.join(', ')}`, stray);
  if (rule.action !== 'allow' && rule.action !== 'drop') throw expected('allow or drop', rule.action);

  const protocol = compileProtocol(rule.protocol);
  const needsPorts = rule.fromPort !== undefined || rule.toPort !== undefined;
  if (needsPorts && protocol !== ANY_PROTOCOL && !hasPorts(protocol)) {
    throw invalidRule(`only udp and tcp have ports, and the protocol is ${rule.protocol}.`);
  }
  const source = compileSide(rule.from, rule.fromPort);
  const destination = compileSide(rule.to, rule.toPort);
  const version = source.version === ANY_VERSION ? destination.version : source.version;
  if (destination.version !== ANY_VERSION && destination.version !== version)
    throw invalidRule(`no packet goes from ${rule.from} to ${rule.to}: one is IPv4 and the other IPv6.`);
  const ipv6Protocol = rule.protocol === 'icmp' ? PROTOCOL_ICMPV6 : protocol;
  return { drop: rule.action === 'drop', version, protocol, ipv6Protocol, needsPorts, source, destination };
}

/** Whether the rules keep IPv4 addresses out, never mention IPv6, and let UDP in over it. */
export function overlooksIpv6(rules: readonly CompiledRule[]): boolean {
  if (rules.some(({ version }) => version === 6)) return false;
  const decider = rules.findIndex(
    ({ version, protocol, drop, needsPorts }) =>
      version === ANY_VERSION && [ANY_PROTOCOL, PROTOCOL_UDP].includes(protocol) && !(drop && needsPorts),
  );
  return (decider < 0 || !rules[decider].drop) && rules.some(({ version, drop }) => version === 4 && drop);
}
