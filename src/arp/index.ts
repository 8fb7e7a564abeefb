/**
 * ARP for IPv4 over Ethernet (RFC 826): its messages, and a table of neighbours. Accessors take `(message, at)` and
 * trust that `checkLength` has passed; `parse` and `build` are the friendly forms.
 *
 * @module ringstack/arp
 */
import { checkInteger } from '../common/arguments.ts';
import { readU16, readU32, writeU16, writeU32 } from '../common/bytes.ts';
import {
  applyOverride,
  type BitFields,
  isPartial,
  type Missing,
  type ParseOptions,
  REPORTED,
} from '../common/codec.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';
import { formatMac, parseMac } from '../eth/mac.ts';
import { formatAddress, parseAddress } from '../ipv4/address.ts';

export * from './table.ts';

/** In bytes, without the padding of the frame. */
export const MESSAGE_LENGTH = 28;
/** The operation that asks who has an address. */
export const REQUEST = 1;
/** The operation that answers. */
export const REPLY = 2;

/** Ethernet, IPv4, and the length of an address in each. */
const PREAMBLE = Uint8Array.of(0, 1, 0x08, 0x00, 6, 4);
const OPERATION = 6;
/** Where the sender's MAC starts in a message. */
export const SENDER_MAC = 8;
const SENDER_ADDRESS = 14;
/** Where the target's MAC starts in a message. */
export const TARGET_MAC = 18;
const TARGET_ADDRESS = 24;

/** Whether `length` bytes hold a message about Ethernet and IPv4. */
export function checkLength(message: Uint8Array, at: number, length: number): boolean {
  return length >= MESSAGE_LENGTH && PREAMBLE.every((byte, index) => message[at + index] === byte);
}

/** `REQUEST` or `REPLY`. */
export function operation(message: Uint8Array, at: number): number {
  return readU16(message, at + OPERATION);
}

/** The sender's IPv4 address, as a number. */
export function senderAddress(message: Uint8Array, at: number): number {
  return readU32(message, at + SENDER_ADDRESS);
}

/** The target's IPv4 address, as a number. */
export function targetAddress(message: Uint8Array, at: number): number {
  return readU32(message, at + TARGET_ADDRESS);
}

/** One end of an exchange. */
export interface Station {
  readonly mac: Uint8Array;
  readonly address: number;
}

/** Writes `MESSAGE_LENGTH` bytes. */
export function emit(
  message: Uint8Array,
  at: number,
  operation: number,
  sender: Station,
  target: Station,
): void {
  message.set(PREAMBLE, at);
  writeU16(message, at + OPERATION, operation);
  message.set(sender.mac, at + SENDER_MAC);
  writeU32(message, at + SENDER_ADDRESS, sender.address);
  message.set(target.mac, at + TARGET_MAC);
  writeU32(message, at + TARGET_ADDRESS, target.address);
}

/** What `parse` gives. */
export interface ArpMessage {
  /** `REQUEST` or `REPLY`. */
  operation: number;
  senderMac: string;
  senderAddress: string;
  targetMac: string;
  targetAddress: string;
}

/** What `build` takes. A request needs no `targetMac`. */
export interface ArpMessageInit extends Omit<ArpMessage, 'targetMac'> {
  targetMac?: string;
  /** Values to write in place of those for Ethernet and IPv4. */
  override?: {
    hardwareType?: number;
    protocolType?: number;
    hardwareLength?: number;
    protocolLength?: number;
  };
}

const FIELDS = names('operation senderMac senderAddress targetMac targetAddress override');
const OVERRIDES: BitFields<ArpMessageInit['override']> = {
  hardwareType: [0, 0, 16],
  protocolType: [2, 0, 16],
  hardwareLength: [4, 0, 8],
  protocolLength: [5, 0, 8],
};

/** With `partial`, the first 8 bytes are enough. An address is undefined if the bytes end before it. */
export function parse(
  bytes: Uint8Array,
  options: ParseOptions | undefined,
): (Pick<ArpMessage, 'operation'> & Partial<ArpMessage & Missing>) | undefined;
/** Undefined unless `bytes` holds a message about Ethernet and IPv4. */
export function parse(bytes: Uint8Array): ArpMessage | undefined;
export function parse(bytes: Uint8Array, options?: ParseOptions): Partial<ArpMessage & Missing> | undefined {
  const partial = isPartial('arp.parse', options);
  const { length } = bytes;
  if (!checkLength(bytes, 0, partial && length >= SENDER_MAC ? MESSAGE_LENGTH : length)) return undefined;
  const message = {
    operation: operation(bytes, 0),
    senderMac: length >= SENDER_ADDRESS ? formatMac(bytes, SENDER_MAC) : undefined,
    senderAddress: length >= TARGET_MAC ? formatAddress(senderAddress(bytes, 0)) : undefined,
    targetMac: length >= TARGET_ADDRESS ? formatMac(bytes, TARGET_MAC) : undefined,
    targetAddress: length >= MESSAGE_LENGTH ? formatAddress(targetAddress(bytes, 0)) : undefined,
  };
  return partial ? { ...message, missing: Math.max(MESSAGE_LENGTH - length, 0) } : message;
}

/** A new message. */
export function build(message: ArpMessageInit): Uint8Array {
  warnOfUnknownOptions('arp.build', message, FIELDS, REPORTED);
  const station = (role: string, mac: string, address: string): Station => ({
    mac: parseMac(mac, `${role}Mac`),
    address: parseAddress(address, `${role}Address`),
  });
  const sender = station('sender', message.senderMac, message.senderAddress);
  const target = station('target', message.targetMac ?? '00:00:00:00:00:00', message.targetAddress);
  const bytes = new Uint8Array(MESSAGE_LENGTH);
  emit(bytes, 0, checkInteger('operation', message.operation, 0, 0xffff), sender, target);
  applyOverride(bytes, message.override, OVERRIDES);
  return bytes;
}
