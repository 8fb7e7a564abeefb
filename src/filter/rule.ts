/** A firewall rule as users write it, and as the numbers that packets are compared with. */
import { show } from '../common/arguments.ts';
import { equalBytes, readU32, writeU32 } from '../common/bytes.ts';
import { RingstackError } from '../common/errors.ts';
import { tryParseIpv4, tryParseIpv6 } from '../ip/address-text.ts';
import * as ipv4 from '../ipv4/address.ts';
import { PROTOCOL_ICMP, PROTOCOL_TCP, PROTOCOL_UDP } from '../ipv4/header.ts';
import * as ipv6 from '../ipv6/address.ts';
import { PROTOCOL_ICMP as PROTOCOL_ICMPV6 } from '../ipv6/header.ts';

export const PROTOCOLS = {
  icmp: PROTOCOL_ICMP,
  icmpv6: PROTOCOL_ICMPV6,
  tcp: PROTOCOL_TCP,
  udp: PROTOCOL_UDP,
} as const;
export const ANY_PROTOCOL = -1;
const ANY_VERSION = 0;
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

/** 32 bits of a prefix, as packets are compared with them. Both are signed. */
interface Word {
  readonly address: number;
  readonly mask: number;
}

/** Its own word is the first, which is all that IPv4 has. */
interface CompiledPrefix extends Word {
  readonly version: number;
  /** IPv6's other three. */
  readonly rest: readonly Word[];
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

export function invalidRule(message: string): RingstackError {
  return new RingstackError('ERR_INVALID_RULE', message);
}

export function expected(what: string, found: unknown): RingstackError {
  const shown = show(found, { maxStringLength: 60, breakLength: Infinity });
  return invalidRule(`expected ${what}, not ${found === undefined ? 'nothing' : shown}.`);
}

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

function wordsOf(version: number, address: Uint8Array, prefixLength: number): CompiledPrefix {
  const masks = ipv6.networkOf(new Uint8Array(ipv6.ADDRESS_LENGTH).fill(0xff), prefixLength);
  const [first, ...rest] = [0, 4, 8, 12].map((at) => ({
    address: readU32(address, at) | 0,
    mask: readU32(masks, at) | 0,
  }));
  return { version, ...first, rest };
}

function compilePrefix(prefix: unknown): CompiledPrefix {
  const address = new Uint8Array(ipv6.ADDRESS_LENGTH);
  if (prefix === undefined) return wordsOf(ANY_VERSION, address, 0);
  const match = typeof prefix === 'string' ? /^([\da-f:.]+)(?:\/(0|[1-9]\d{0,2}))?$/i.exec(prefix) : null;
  const [whole, text = '', bits] = match ?? [];
  const version = tryParseIpv6(text) ? 6 : tryParseIpv4(text) === undefined ? 0 : 4;
  const longest = version === 4 ? 32 : 128;
  const prefixLength = Number(bits ?? longest);
  if (version === 0 || prefixLength > longest)
    throw expected('an IPv4 address or prefix, such as 10.0.0.0/8, or an IPv6 one', prefix);
  if (version === 4) writeU32(address, 0, ipv4.parseAddress(text));
  else address.set(ipv6.parseAddress(text));
  if (ipv6.isMapped(address))
    throw invalidRule(
      `${whole} would match nothing, since such a peer's packets are IPv4. Write it as IPv4.`,
    );

  const network = ipv6.networkOf(address, prefixLength);
  if (equalBytes(network, address)) return wordsOf(version, address, prefixLength);
  // Masking it quietly could turn a rule for one host into a rule for its whole network.
  const meant = version === 4 ? ipv4.formatAddress(readU32(network, 0)) : ipv6.formatAddress(network);
  throw invalidRule(`${whole} has bits past its prefix. Write ${meant}/${bits}, or ${text} alone.`);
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
  const unknown = Object.keys(rule).find((field) => !FIELDS.includes(field));
  if (unknown !== undefined) throw expected(`one of the fields ${FIELDS.join(', ')}`, unknown);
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
