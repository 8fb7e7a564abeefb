/** From records to the bytes of a capture, in memory. */
import { checkBytes, checkInteger, invalidArgument } from '../common/arguments.ts';
import { concat, EMPTY } from '../common/bytes.ts';
import { LINK_ETHERNET } from './links.ts';
import { PcapWriter } from './pcap.ts';
import { PcapngWriter } from './pcapng.ts';
import {
  type CaptureRecordInit,
  checkOneOf,
  checkOptions,
  MAX_PACKET_LENGTH,
  readOverlong,
} from './record.ts';

const MAX_LINK_TYPE = 0xffff;

/** Options for `write` and `build`. */
export interface WriteOptions {
  /** The default is pcap, unless a path ends in `.pcapng`. */
  format?: 'pcap' | 'pcapng';
  /** The default is nanoseconds. Microseconds are rounded down. */
  timeScale?: 'nanoseconds' | 'microseconds';
  /** The default is little. */
  byteOrder?: 'little' | 'big';
  /** For records that name none. The default is `LINK_ETHERNET`. */
  linkType?: number;
}

/** A whole capture in memory. */
export function build(records: Iterable<CaptureRecordInit>, options: WriteOptions = {}): Uint8Array {
  if (!(Symbol.iterator in Object(records)))
    throw invalidArgument('records', 'iterable (`write` takes streams)', records);
  const encoder = new Encoder(options);
  return concat([...Array.from(records, (record) => encoder.push(record)), encoder.end()]);
}

/** Checks a user's records and turns them into the chunks of a capture. It does no I/O. */
export class Encoder {
  readonly #writer: PcapWriter | PcapngWriter;
  readonly #linkType: number;
  #started = false;

  constructor(options: WriteOptions, path = '') {
    checkOptions(options, ['format', 'timeScale', 'byteOrder', 'linkType']);
    const {
      format = /\.pcapng$/i.test(path) ? 'pcapng' : 'pcap',
      timeScale = 'nanoseconds',
      byteOrder = 'little',
      linkType = LINK_ETHERNET,
    } = options;
    const Writer = checkOneOf('format', format, ['pcap', 'pcapng']) === 'pcap' ? PcapWriter : PcapngWriter;
    const nanoseconds = checkOneOf('timeScale', timeScale, ['nanoseconds', 'microseconds']) === 'nanoseconds';
    const littleEndian = checkOneOf('byteOrder', byteOrder, ['little', 'big']) === 'little';
    this.#writer = new Writer({ nanoseconds, littleEndian });
    this.#linkType = checkInteger('linkType', linkType, 0, MAX_LINK_TYPE);
  }

  push(record: CaptureRecordInit): Uint8Array {
    if (!record?.data) throw invalidArgument('a record', 'an object with `data`', record);
    const data = checkBytes('data', record.data, MAX_PACKET_LENGTH);
    const { linkType = this.#linkType, interfaceId = 0, originalLength = data.length } = record;
    checkInteger('linkType', linkType, 0, MAX_LINK_TYPE);
    checkInteger('interfaceId', interfaceId, 0, Number.MAX_SAFE_INTEGER);
    checkInteger('originalLength', originalLength, readOverlong.has(data) ? 0 : data.length, 0xffffffff);
    const time = this.#nanoseconds(record.time);
    const header = this.#headerOnce(linkType);
    const bytes = this.#writer.record({ time, linkType, interfaceId, originalLength, data });
    return header.length > 0 ? concat([header, bytes]) : bytes;
  }

  /** The header, if no record has brought it. */
  end(): Uint8Array {
    return this.#headerOnce(this.#linkType);
  }

  #headerOnce(linkType: number): Uint8Array {
    if (this.#started) return EMPTY;
    this.#started = true;
    return this.#writer.header(linkType);
  }

  #nanoseconds(given: bigint | Date = 0n): bigint {
    const { endOfTime } = this.#writer;
    const time = given instanceof Date && !Number.isNaN(+given) ? BigInt(+given) * 1_000_000n : given;
    if (typeof time === 'bigint' && time >= 0n && time < endOfTime) return time;
    const last = new Date(Number(endOfTime / 1_000_000n)).toISOString().slice(0, 10);
    throw invalidArgument('time', `a Date or a bigint of nanoseconds, from 1970 to ${last}`, given);
  }
}
