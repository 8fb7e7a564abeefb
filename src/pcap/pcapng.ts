/** The pcapng format. A block is its type, its length, a body, and its length again. Offsets count from the type. */
import { checkInteger } from '../common/arguments.ts';
import { concat } from '../common/bytes.ts';
import type { Input } from './decode.ts';
import {
  type CaptureRecord,
  type Layout,
  MAX_PACKET_LENGTH,
  SECOND,
  type TimedRecord,
  viewOf,
} from './record.ts';

const BLOCK_LENGTH = 4;
const TRAILER_LENGTH = 4;
const EMPTY_BLOCK_LENGTH = 12;

const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const MAJOR_VERSION = 1;
const UNKNOWN_LENGTH = -1n;

/** `end` is where the fixed fields end, and data or options begin. */
export const SECTION = { type: 0x0a0d0d0a, magic: 8, major: 12, minor: 14, length: 16, end: 24 } as const;
const INTERFACE = { type: 1, linkType: 8, snapLength: 12, end: 16 } as const;
const SIMPLE_PACKET = { type: 3, originalLength: 8, end: 12 } as const;
const PACKET = {
  type: 6,
  interfaceId: 8,
  timeHigh: 12,
  timeLow: 16,
  length: 20,
  originalLength: 24,
  end: 28,
} as const;
/** Laid out as `PACKET`, but with 16 bits for the interface. */
const OBSOLETE_PACKET_TYPE = 2;

const OPTION_HEADER_LENGTH = 4;
const END_OF_OPTIONS = 0;
const IF_TSRESOL = 9;
const IF_TSOFFSET = 14;

const MAX_INTERFACES = 65_536;

const padded = (length: number): number => Math.ceil(length / 4) * 4;

/** What a block may have beyond the longest packet. TLS keys and host names come in large ones. */
const BLOCK_ALLOWANCE = 16 << 20;

interface Interface {
  id: number;
  linkType: number;
  snapLength: number;
  ticksPerSecond: bigint;
  /** Nanoseconds to add to every time. */
  offset: bigint;
}

/** The top bit of if_tsresol chooses between powers of two and of ten. */
const ticksPerSecond = (resolution: number): bigint =>
  (resolution & 0x80 ? 2n : 10n) ** BigInt(resolution & 0x7f);

/** Reads pcapng: sections, each with its own byte order and interfaces. Blocks without a packet are passed over. */
export class PcapngReader {
  readonly #input: Input;
  #interfaces: Interface[] = [];
  #nextInterfaceId = 0;

  constructor(input: Input) {
    this.#input = input;
  }

  /** The next packet, or undefined until more has come. */
  next(): CaptureRecord | undefined {
    for (let length; (length = this.#wholeBlockLength()) !== undefined;) {
      const record = this.#readBlock(length - TRAILER_LENGTH);
      this.#input.skip(length);
      if (record) return record;
    }
    return undefined;
  }

  #wholeBlockLength(): number | undefined {
    const input = this.#input;
    if (input.length < EMPTY_BLOCK_LENGTH) return undefined;
    if (input.u32(0) === SECTION.type && !input.chooseByteOrder(SECTION.magic, [BYTE_ORDER_MAGIC]))
      throw input.damaged('a section header has no byte-order mark');
    // Some writers leave the padding out of the count.
    const length = padded(input.u32(BLOCK_LENGTH));
    const limit = input.maxPacketLength + BLOCK_ALLOWANCE;
    if (length < EMPTY_BLOCK_LENGTH) throw input.damaged(`no block can be ${length} bytes long`);
    if (length > limit) throw input.pastLimit(`a block of ${length} bytes is past the limit of ${limit}`);
    if (input.length < length) return undefined;
    const again = input.u32(length - TRAILER_LENGTH);
    if (padded(again) !== length)
      throw input.damaged(`a block gives its length as ${length}, then as ${again}`);
    return length;
  }

  /** `end` is where the body ends. */
  #readBlock(end: number): CaptureRecord | undefined {
    const type = this.#input.u32(0);
    if (type === PACKET.type || type === OBSOLETE_PACKET_TYPE) return this.#readPacket(type, end);
    if (type === SIMPLE_PACKET.type) return this.#readSimplePacket(end);
    if (type === SECTION.type) this.#startSection(end);
    if (type === INTERFACE.type) this.#addInterface(end);
    return undefined;
  }

  #startSection(end: number): void {
    const input = this.#input;
    this.#checkFits('a section header', SECTION.end, end);
    const [major, minor] = [input.u16(SECTION.major), input.u16(SECTION.minor)];
    if (major !== MAJOR_VERSION)
      throw input.foreign(`has a section of pcapng version ${major}.${minor}, and only 1 is known`);
    this.#interfaces = [];
  }

  #addInterface(end: number): void {
    const input = this.#input;
    this.#checkFits('an interface description', INTERFACE.end, end);
    if (this.#interfaces.length === MAX_INTERFACES)
      throw input.pastLimit(`a section has more than ${MAX_INTERFACES} interfaces`);
    const resolutionAt = this.#findOption(IF_TSRESOL, 1, end);
    const offsetAt = this.#findOption(IF_TSOFFSET, 8, end);
    this.#interfaces.push({
      id: this.#nextInterfaceId++,
      linkType: input.u16(INTERFACE.linkType),
      snapLength: input.u32(INTERFACE.snapLength) || Infinity,
      ticksPerSecond: resolutionAt === undefined ? 1_000_000n : ticksPerSecond(input.u8(resolutionAt)),
      offset: offsetAt === undefined ? 0n : input.i64(offsetAt) * SECOND,
    });
  }

  /** Where the value of an interface's option starts. */
  #findOption(code: number, valueLength: number, end: number): number | undefined {
    const input = this.#input;
    for (let at: number = INTERFACE.end; at < end && input.u16(at) !== END_OF_OPTIONS;) {
      const length = input.u16(at + 2);
      const valueAt = at + OPTION_HEADER_LENGTH;
      this.#checkFits("an interface's option", valueAt + length, end);
      if (input.u16(at) === code) {
        if (length === valueLength) return valueAt;
        throw input.damaged(`option ${code} of an interface has ${length} bytes, not ${valueLength}`);
      }
      at = valueAt + padded(length);
    }
    return undefined;
  }

  #readPacket(type: number, end: number): CaptureRecord {
    const input = this.#input;
    this.#checkFits("a packet's header", PACKET.end, end);
    const index = type === PACKET.type ? input.u32(PACKET.interfaceId) : input.u16(PACKET.interfaceId);
    const { id, linkType, ticksPerSecond, offset } = this.#interface(index);
    const ticks = (BigInt(input.u32(PACKET.timeHigh)) << 32n) | BigInt(input.u32(PACKET.timeLow));
    return {
      time: (ticks * SECOND) / ticksPerSecond + offset,
      linkType,
      interfaceId: id,
      originalLength: input.u32(PACKET.originalLength),
      data: this.#data(PACKET.end, input.u32(PACKET.length), end),
    };
  }

  #readSimplePacket(end: number): CaptureRecord {
    this.#checkFits("a packet's header", SIMPLE_PACKET.end, end);
    const { id, linkType, snapLength } = this.#interface(0);
    const originalLength = this.#input.u32(SIMPLE_PACKET.originalLength);
    const data = this.#data(SIMPLE_PACKET.end, Math.min(originalLength, snapLength), end);
    return { time: undefined, linkType, interfaceId: id, originalLength, data };
  }

  #interface(index: number): Interface {
    if (index < this.#interfaces.length) return this.#interfaces[index];
    throw this.#input.damaged(`a packet is from interface ${index}, which its section has not described`);
  }

  #data(at: number, length: number, end: number): Uint8Array {
    this.#checkFits('a packet', at + length, end);
    this.#input.checkPacketLength(length);
    return this.#input.copy(at, length);
  }

  #checkFits(what: string, itsEnd: number, end: number): void {
    if (itsEnd > end) throw this.#input.damaged(`${what} runs ${itsEnd - end} bytes past its block`);
  }
}

/** Writes pcapng as one section, and describes each interface before its first packet. */
export class PcapngWriter {
  /** The first time that the format cannot hold. */
  readonly endOfTime: bigint = 2n ** 64n;
  readonly #layout: Layout;
  /** An interface's number in the file, by the link type and `interfaceId` of its records. */
  readonly #interfaces = new Map<string, number>();

  constructor(layout: Layout) {
    this.#layout = layout;
  }

  /** With the first interface, since libpcap refuses a file that has none. */
  header(linkType: number): Uint8Array {
    const { littleEndian } = this.#layout;
    const section = this.#block(SECTION.type, SECTION.end);
    const view = viewOf(section);
    view.setUint32(SECTION.magic, BYTE_ORDER_MAGIC, littleEndian);
    view.setUint16(SECTION.major, MAJOR_VERSION, littleEndian);
    view.setBigInt64(SECTION.length, UNKNOWN_LENGTH, littleEndian);
    return concat([section, this.#description(linkType)]);
  }

  record(record: TimedRecord): Uint8Array {
    const key = `${record.linkType} ${record.interfaceId}`;
    if (this.#interfaces.size === 0) this.#interfaces.set(key, 0);
    const known = this.#interfaces.get(key);
    if (known !== undefined) return this.#packet(known, record);
    const index = checkInteger('the number of interfaces', this.#interfaces.size + 1, 1, MAX_INTERFACES) - 1;
    this.#interfaces.set(key, index);
    return concat([this.#description(record.linkType), this.#packet(index, record)]);
  }

  #description(linkType: number): Uint8Array {
    const { littleEndian, nanoseconds } = this.#layout;
    const valueAt = INTERFACE.end + OPTION_HEADER_LENGTH;
    // The last option header stays zero, which ends the list.
    const block = this.#block(INTERFACE.type, valueAt + padded(1) + OPTION_HEADER_LENGTH);
    const view = viewOf(block);
    view.setUint16(INTERFACE.linkType, linkType, littleEndian);
    view.setUint32(INTERFACE.snapLength, MAX_PACKET_LENGTH, littleEndian);
    view.setUint16(INTERFACE.end, IF_TSRESOL, littleEndian);
    view.setUint16(INTERFACE.end + 2, 1, littleEndian);
    view.setUint8(valueAt, nanoseconds ? 9 : 6);
    return block;
  }

  #packet(index: number, { time, originalLength, data }: TimedRecord): Uint8Array {
    const { littleEndian, nanoseconds } = this.#layout;
    const ticks = nanoseconds ? time : time / 1000n;
    const block = this.#block(PACKET.type, PACKET.end + padded(data.length));
    const view = viewOf(block);
    view.setUint32(PACKET.interfaceId, index, littleEndian);
    view.setUint32(PACKET.timeHigh, Number(ticks >> 32n), littleEndian);
    view.setUint32(PACKET.timeLow, Number(ticks & 0xffffffffn), littleEndian);
    view.setUint32(PACKET.length, data.length, littleEndian);
    view.setUint32(PACKET.originalLength, originalLength, littleEndian);
    block.set(data, PACKET.end);
    return block;
  }

  /** A block whose body is zeros up to `end`. */
  #block(type: number, end: number): Uint8Array {
    const { littleEndian } = this.#layout;
    const block = new Uint8Array(end + TRAILER_LENGTH);
    const view = viewOf(block);
    view.setUint32(0, type, littleEndian);
    view.setUint32(BLOCK_LENGTH, block.length, littleEndian);
    view.setUint32(end, block.length, littleEndian);
    return block;
  }
}
