/** The pcap format: one header, then records of one link type. */
import { invalidArgument } from '../common/arguments.ts';
import { builtin } from '../common/builtin.ts';
import type { Input } from './decode.ts';
import {
  type CaptureRecord,
  type Layout,
  MAX_PACKET_LENGTH,
  SECOND,
  type TimedRecord,
  viewOf,
} from './record.ts';

const MAGIC_MICROSECONDS = 0xa1b2c3d4;
const MAGIC_NANOSECONDS = 0xa1b23c4d;
/** From a patched Linux tcpdump, and still from some routers. Its record headers are longer. */
const MAGIC_MODIFIED = 0xa1b2cd34;
export const MAGICS: readonly number[] = [MAGIC_MICROSECONDS, MAGIC_NANOSECONDS, MAGIC_MODIFIED];
const VERSION = { major: 2, minor: 4 };

const FILE_HEADER_LENGTH = 24;
const MAJOR = 4;
const MINOR = 6;
const SNAP_LENGTH = 16;
const LINK_TYPE = 20;

export const RECORD_HEADER_LENGTH = 16;
const MODIFIED_RECORD_HEADER_LENGTH = 24;
const SECONDS = 0;
const FRACTION = 4;
const CAPTURED_LENGTH = 8;
const ORIGINAL_LENGTH = 12;

/** Node takes small buffers from a pool, which is faster. */
const pool = builtin?.('node:buffer').Buffer;
const allocate = (length: number): Uint8Array => pool?.allocUnsafe(length) ?? new Uint8Array(length);

interface FileHeader {
  linkType: number;
  nanosecondsPerTick: bigint;
  recordHeaderLength: number;
  /** Before version 2.4 the two lengths of a record came in either order. */
  lengthsMaySwap: boolean;
}

export class PcapReader {
  readonly #input: Input;
  #header: FileHeader | undefined;

  constructor(input: Input) {
    this.#input = input;
  }

  /** The next packet, or undefined until more has come. */
  next(): CaptureRecord | undefined {
    const input = this.#input;
    this.#header ??= this.#readHeader();
    if (!this.#header || input.length < RECORD_HEADER_LENGTH) return undefined;
    const { linkType, nanosecondsPerTick, recordHeaderLength, lengthsMaySwap } = this.#header;
    let length = input.u32(CAPTURED_LENGTH);
    let originalLength = input.u32(ORIGINAL_LENGTH);
    if (lengthsMaySwap && length > originalLength) [length, originalLength] = [originalLength, length];
    input.checkPacketLength(length);
    if (input.length < recordHeaderLength + length) return undefined;
    const time = BigInt(input.u32(SECONDS)) * SECOND + BigInt(input.u32(FRACTION)) * nanosecondsPerTick;
    const data = input.copy(recordHeaderLength, length);
    input.skip(recordHeaderLength + length);
    return { time, linkType, interfaceId: 0, originalLength, data };
  }

  #readHeader(): FileHeader | undefined {
    const input = this.#input;
    if (input.length < FILE_HEADER_LENGTH) return undefined;
    const [magic, major, minor] = [input.u32(0), input.u16(MAJOR), input.u16(MINOR)];
    if (major !== VERSION.major)
      throw input.foreign(`is pcap version ${major}.${minor}, and only 2 is known`);
    // The upper half tells of a frame check sequence.
    const linkType = input.u32(LINK_TYPE) & 0xffff;
    input.skip(FILE_HEADER_LENGTH);
    return {
      linkType,
      nanosecondsPerTick: magic === MAGIC_NANOSECONDS ? 1n : 1000n,
      recordHeaderLength: magic === MAGIC_MODIFIED ? MODIFIED_RECORD_HEADER_LENGTH : RECORD_HEADER_LENGTH,
      lengthsMaySwap: minor < VERSION.minor,
    };
  }
}

export class PcapWriter {
  /** The first time that the format cannot hold. */
  readonly endOfTime: bigint = 2n ** 32n * SECOND;
  readonly #layout: Layout;
  #linkType = 0;

  constructor(layout: Layout) {
    this.#layout = layout;
  }

  header(linkType: number): Uint8Array {
    const { littleEndian, nanoseconds } = this.#layout;
    const bytes = new Uint8Array(FILE_HEADER_LENGTH);
    const view = viewOf(bytes);
    view.setUint32(0, nanoseconds ? MAGIC_NANOSECONDS : MAGIC_MICROSECONDS, littleEndian);
    view.setUint16(MAJOR, VERSION.major, littleEndian);
    view.setUint16(MINOR, VERSION.minor, littleEndian);
    view.setUint32(SNAP_LENGTH, MAX_PACKET_LENGTH, littleEndian);
    view.setUint32(LINK_TYPE, linkType, littleEndian);
    this.#linkType = linkType;
    return bytes;
  }

  record({ time, linkType, originalLength, data }: TimedRecord): Uint8Array {
    if (linkType !== this.#linkType)
      throw invalidArgument(
        'linkType',
        `${this.#linkType} throughout this pcap file (pcapng can mix links)`,
        linkType,
      );
    const bytes = allocate(RECORD_HEADER_LENGTH + data.length);
    const fraction = Number((time % SECOND) / (this.#layout.nanoseconds ? 1n : 1000n));
    this.emitRecordHeader(viewOf(bytes), 0, Number(time / SECOND), fraction, data.length, originalLength);
    bytes.set(data, RECORD_HEADER_LENGTH);
    return bytes;
  }

  /** In place and unchecked, for the packet path. */
  emitRecordHeader(
    view: DataView,
    at: number,
    seconds: number,
    fraction: number,
    length: number,
    originalLength: number,
  ): void {
    const { littleEndian } = this.#layout;
    view.setUint32(at + SECONDS, seconds, littleEndian);
    view.setUint32(at + FRACTION, fraction, littleEndian);
    view.setUint32(at + CAPTURED_LENGTH, length, littleEndian);
    view.setUint32(at + ORIGINAL_LENGTH, originalLength, littleEndian);
  }
}
