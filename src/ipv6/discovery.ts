/** Neighbour solicitations and advertisements (RFC 4861 §4.3, §4.4), which are ICMPv6 messages. */
import { invalidArgument } from '../common/arguments.ts';
import { concat, EMPTY } from '../common/bytes.ts';
import { formatMac, MAC_LENGTH, parseMac } from '../eth/mac.ts';
import { ADDRESS_LENGTH, formatAddress, isMulticast, parseAddress } from './address.ts';
import * as icmp from './icmp.ts';

export const SOLICITATION = 135;
export const ADVERTISEMENT = 136;
/** They are sent with this hop limit, and any other shows that a router passed them on. */
export const HOP_LIMIT = 255;

const ROUTER = 0x80000000;
const SOLICITED = 0x40000000;
const OVERRIDE = 0x20000000;
const OPTION_UNIT = 8;
const OPTION_DATA = 2;

/** What `parse` gives and `build` takes. */
export interface DiscoveryMessage {
  type: typeof SOLICITATION | typeof ADVERTISEMENT;
  /** The address that is asked for, or answered for. */
  target: string;
  /** The asker's in a solicitation, and the target's in an advertisement. */
  mac: string | undefined;
  /** The flags of an advertisement. */
  router: boolean;
  solicited: boolean;
  override: boolean;
}

export function isDiscovery(type: number): type is DiscoveryMessage['type'] {
  return type === SOLICITATION || type === ADVERTISEMENT;
}

const macOption = (type: number): number => (type === SOLICITATION ? 1 : 2);

/** Undefined unless `bytes` is a well-formed one (RFC 4861 §7.1). Given `addresses`, it reports on the checksum too. */
export function parse(
  bytes: Uint8Array,
  addresses?: icmp.Addresses,
): (DiscoveryMessage & { checksum: 'good' | 'bad' | 'unchecked' }) | undefined {
  const message = icmp.parse(bytes, addresses);
  if (!message) return undefined;
  const { type, code, payload, checksum } = message;
  if (!isDiscovery(type) || code !== 0 || payload.length < ADDRESS_LENGTH || isMulticast(payload))
    return undefined;
  let mac: string | undefined;
  for (let at = ADDRESS_LENGTH, length; at < payload.length; at += length) {
    length = at + 1 < payload.length ? OPTION_UNIT * payload[at + 1] : 0;
    if (length === 0 || at + length > payload.length) return undefined;
    if (payload[at] === macOption(type) && length === OPTION_DATA + MAC_LENGTH)
      mac ??= formatMac(payload, at + OPTION_DATA);
  }
  const has = (flag: number): boolean => type === ADVERTISEMENT && (message.rest & flag) !== 0;
  const flags = { router: has(ROUTER), solicited: has(SOLICITED), override: has(OVERRIDE) };
  return { type, target: formatAddress(payload), mac, ...flags, checksum };
}

/** A new ICMPv6 message, with its checksum. */
export function build(
  message: Pick<DiscoveryMessage, 'type' | 'target'> & Partial<DiscoveryMessage>,
  addresses: icmp.Addresses,
): Uint8Array {
  const { type, target, mac, router, solicited, override } = message;
  if (!isDiscovery(type)) throw invalidArgument('type', `${SOLICITATION} or ${ADVERTISEMENT}`, type);
  const rest = (router ? ROUTER : 0) + (solicited ? SOLICITED : 0) + (override ? OVERRIDE : 0);
  if (type === SOLICITATION && rest !== 0)
    throw invalidArgument('type', `${ADVERTISEMENT} in a message with flags`, type);
  const address = parseAddress(target, 'target');
  if (isMulticast(address)) throw invalidArgument('target', 'a unicast address', target);
  const option = mac === undefined ? EMPTY : Uint8Array.of(macOption(type), 1, ...parseMac(mac, 'mac'));
  return icmp.build({ type, rest, payload: concat([address, option]) }, addresses);
}
