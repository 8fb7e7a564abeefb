/** Records, and what the readers and writers of both formats share. */
import { invalidArgument } from '../common/arguments.ts';

/** The default limit of a reader, and the limit of a writer: tshark and tcpdump take no more. */
export const MAX_PACKET_LENGTH = 262_144;

/** One captured packet. */
export interface CaptureRecord {
  /** Nanoseconds since 1970. Undefined for a pcapng simple packet block, which has no time. */
  time: bigint | undefined;
  /** What `data` starts with: one of the `LINK_` numbers, or any other link type. */
  linkType: number;
  /** Counts from 0 through all sections of a pcapng file, and is always 0 in pcap. Writing numbers them again. */
  interfaceId: number;
  /** The length on the wire, which is more than that of `data` if the capture kept only the start. */
  originalLength: number;
  /** The captured bytes. They are a copy, so you may keep them. */
  data: Uint8Array;
}

/** A packet to write. Only `data` is required. */
export interface CaptureRecordInit extends Partial<Omit<CaptureRecord, 'time'>> {
  /** At most `MAX_PACKET_LENGTH` bytes, and no more than `originalLength`, which defaults to its length. */
  data: Uint8Array;
  /** Nanoseconds since 1970, or a Date. Without one, 0 is written. */
  time?: bigint | Date;
}

export const SECOND = 1_000_000_000n;

export type TimedRecord = CaptureRecord & { time: bigint };

export interface Layout {
  littleEndian: boolean;
  /** Otherwise microseconds. */
  nanoseconds: boolean;
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Other people's traffic is in a capture. */
export const OWNER_ONLY = 0o600;

/**
 * The `data` of records that were read with a smaller `originalLength`. Both formats let a writer copy such a record
 * from another file, and forbid it to make one.
 */
export const readOverlong = new WeakSet<Uint8Array>();

export function checkOneOf<T>(name: string, value: T, allowed: readonly string[]): T {
  if (allowed.includes(value as string)) return value;
  throw invalidArgument(name, allowed.map((each) => `'${each}'`).join(' or '), value);
}

export function checkOptions(options: object, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null) throw invalidArgument('options', 'an object', options);
  for (const name of Object.keys(options)) checkOneOf('an option', name, known);
}
