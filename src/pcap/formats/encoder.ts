import { checkBytes, checkInteger, invalidArgument } from '../../common/arguments.ts';
import { concat, EMPTY } from '../../common/bytes.ts';
import { LINK_ETHERNET } from '../links.ts';
import { type CaptureRecordInit, MAX_PACKET_LENGTH } from '../record.ts';
import type { FormatWriter } from './format.ts';

const MAX_LINK_TYPE = 0xffff;

/** Checks a user's records and turns them into the chunks of a capture. It does no I/O. */
export class Encoder {
  readonly #writer: FormatWriter;
  readonly #linkType: number;
  #started = false;

  /** `linkType` is for records that name none. */
  constructor(writer: FormatWriter, linkType = LINK_ETHERNET) {
    this.#writer = writer;
    this.#linkType = checkInteger('linkType', linkType, 0, MAX_LINK_TYPE);
  }

  push(record: CaptureRecordInit): Uint8Array {
    if (!record?.data) throw invalidArgument('a record', 'an object with `data`', record);
    const data = checkBytes('data', record.data, MAX_PACKET_LENGTH);
    const { linkType = this.#linkType, interfaceId = 0, originalLength = data.length } = record;
    checkInteger('linkType', linkType, 0, MAX_LINK_TYPE);
    checkInteger('interfaceId', interfaceId, 0, Number.MAX_SAFE_INTEGER);
    checkInteger('originalLength', originalLength, 0, 0xffffffff);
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
