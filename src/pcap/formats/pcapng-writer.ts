/** Writes pcapng as one section, and describes each interface before its first packet. */
import { checkInteger } from '../../common/arguments.ts';
import { concat } from '../../common/bytes.ts';
import { MAX_PACKET_LENGTH } from '../record.ts';
import { type FormatWriter, type Layout, type TimedRecord, viewOf } from './format.ts';
import {
  BLOCK_LENGTH,
  BYTE_ORDER_MAGIC,
  IF_TSRESOL,
  INTERFACE,
  MAJOR_VERSION,
  MAX_INTERFACES,
  OPTION_HEADER_LENGTH,
  PACKET,
  padded,
  SECTION,
  TRAILER_LENGTH,
} from './pcapng-blocks.ts';

const UNKNOWN_LENGTH = -1n;

export class PcapngWriter implements FormatWriter {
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
