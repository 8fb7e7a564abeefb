/** What pcap and pcapng have in common. */
import type { CaptureRecord } from '../record.ts';

export const SECOND = 1_000_000_000n;

export interface FormatReader {
  /** The next packet, or undefined until more has come. It uses up whole records only. */
  next(): CaptureRecord | undefined;
}

export type TimedRecord = CaptureRecord & { time: bigint };

export interface FormatWriter {
  /** The first time that the format cannot hold. */
  readonly endOfTime: bigint;
  header(linkType: number): Uint8Array;
  record(record: TimedRecord): Uint8Array;
}

export interface Layout {
  littleEndian: boolean;
  /** Otherwise microseconds. */
  nanoseconds: boolean;
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}
