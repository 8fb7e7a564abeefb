/** A firewall rule as users write it, and as the numbers that packets are compared with. */
import { isIPv4 } from 'node:net';
import { inspect } from 'node:util';
import { RingstackError } from '../common/errors.ts';
import { formatAddress, maskOf, parseAddress } from '../ipv4/address.ts';
import { PROTOCOL_ICMP, PROTOCOL_TCP, PROTOCOL_UDP } from '../ipv4/header.ts';

export const PROTOCOLS = { icmp: PROTOCOL_ICMP, tcp: PROTOCOL_TCP, udp: PROTOCOL_UDP } as const;
export const ANY_PROTOCOL = -1;
const MAX_PORT = 65_535;

/** One port, or the first and last of a range. */
export type Ports = number | readonly [first: number, last: number];

/** Matches the IPv4 packets that meet all of its conditions; with none, every packet. */
export interface Rule {
  readonly action: 'allow' | 'drop';
  /** A name, or a number from 0 to 255. */
  readonly protocol?: keyof typeof PROTOCOLS | number;
  /** The source address or prefix, such as `192.0.2.7` or `10.0.0.0/8`. */
  readonly from?: string;
  /** The source port. Only UDP and TCP packets match a rule that has ports. */
  readonly fromPort?: Ports;
  /** The destination address or prefix. */
  readonly to?: string;
  /** The destination port. */
  readonly toPort?: Ports;
}

/** One end of a packet. `address` and `mask` are signed 32-bit integers. */
export interface Side {
  readonly address: number;
  readonly mask: number;
  readonly firstPort: number;
  readonly lastPort: number;
}

export interface CompiledRule {
  readonly drop: boolean;
  readonly protocol: number;
  readonly needsPorts: boolean;
  readonly source: Side;
  readonly destination: Side;
}

const FIELDS = ['action', 'protocol', 'from', 'fromPort', 'to', 'toPort'];

export function invalidRule(message: string): RingstackError {
  return new RingstackError('ERR_INVALID_RULE', message);
}

export function expected(what: string, found: unknown): RingstackError {
  const shown = inspect(found, { maxStringLength: 60, breakLength: Infinity });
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
  throw expected('udp, tcp, icmp or a protocol number from 0 to 255', protocol);
}

function compilePrefix(prefix: unknown = '0.0.0.0/0'): Pick<Side, 'address' | 'mask'> {
  const match = typeof prefix === 'string' ? /^([\d.]+)(?:\/(3[0-2]|[12]?\d))?$/.exec(prefix) : null;
  if (!match || !isIPv4(match[1])) throw expected('an IPv4 address or prefix, such as 10.0.0.0/8', prefix);
  const [, dotted, bits = '32'] = match;
  const address = parseAddress(dotted) | 0;
  const mask = maskOf(Number(bits)) | 0;
  if ((address & mask) === address) return { address, mask };

  // Masking it quietly could turn a rule for one host into a rule for its whole network.
  const network = formatAddress(address & mask);
  throw invalidRule(`${match[0]} has bits past its prefix. Write ${network}/${bits}, or ${dotted} alone.`);
}

function compileSide(prefix: string | undefined, ports: Ports = [0, MAX_PORT]): Side {
  const range: unknown[] = Array.isArray(ports) ? ports : [ports, ports];
  const [firstPort, lastPort] = range;
  if (range.length !== 2 || !isInteger(firstPort, MAX_PORT) || !isInteger(lastPort, MAX_PORT)) {
    throw expected(`a port or a range of ports from 0 to ${MAX_PORT}`, ports);
  }
  if (firstPort > lastPort) throw invalidRule(`the port range ${firstPort}-${lastPort} runs backwards.`);
  const { address, mask } = compilePrefix(prefix);
  return { address, mask, firstPort, lastPort };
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
  return {
    drop: rule.action === 'drop',
    protocol,
    needsPorts,
    source: compileSide(rule.from, rule.fromPort),
    destination: compileSide(rule.to, rule.toPort),
  };
}
