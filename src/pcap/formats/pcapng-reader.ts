/** Reads pcapng: sections, each with its own byte order and interfaces. Blocks without a packet are passed over. */
import type { CaptureRecord } from '../record.ts';
import { type FormatReader, SECOND } from './format.ts';
import type { Input } from './input.ts';
import {
  BLOCK_LENGTH,
  BYTE_ORDER_MAGIC,
  EMPTY_BLOCK_LENGTH,
  END_OF_OPTIONS,
  IF_TSOFFSET,
  IF_TSRESOL,
  INTERFACE,
  MAJOR_VERSION,
  MAX_INTERFACES,
  OBSOLETE_PACKET_TYPE,
  OPTION_HEADER_LENGTH,
  PACKET,
  padded,
  SECTION,
  SIMPLE_PACKET,
  TRAILER_LENGTH,
} from './pcapng-blocks.ts';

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

export class PcapngReader implements FormatReader {
  readonly #input: Input;
  #interfaces: Interface[] = [];
  #nextInterfaceId = 0;

  constructor(input: Input) {
    this.#input = input;
  }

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
