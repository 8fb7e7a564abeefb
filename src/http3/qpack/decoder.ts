/** The QPACK decoder (RFC 9204 §2.2), with the dynamic table and blocked streams. */
import { concat, copyOf, EMPTY } from '../../common/bytes.ts';
import { headersTooLarge, Violation } from '../errors.ts';
import { FIELD_OVERHEAD, type FieldLines } from '../wire/fields.ts';
import { maxEncodedLength } from './huffman.ts';
import { type Entry, STATIC_TABLE } from './static-table.ts';
import { MAX_INTEGER_LENGTH, TRUNCATED, WireReader, writeInteger } from './wire.ts';

export interface DecoderLimits {
  readonly maxTableCapacity: number;
  readonly maxBlockedStreams: number;
  readonly maxSectionSize: number;
}

export interface DecoderEvents {
  /** An instruction for the decoder stream, lent until this returns. */
  sendInstruction(bytes: Uint8Array, length: number): void;
  /** The stream's section can now be had from `decodeUnblocked`. */
  unblocked(streamId: number): void;
}

interface BlockedSection {
  readonly requiredInserts: number;
  readonly base: number;
  readonly lines: Uint8Array;
}

/** Decoder instructions (RFC 9204 §4.4). */
const SECTION_ACKNOWLEDGMENT = 0x80;
const STREAM_CANCELLATION = 0x40;
const INSERT_COUNT_INCREMENT = 0x00;

// Neither reader is in use while an event is out, so all connections share them.
const section = new WireReader('QPACK_DECOMPRESSION_FAILED');
const instructions = new WireReader('QPACK_ENCODER_STREAM_ERROR');
const instruction = new Uint8Array(MAX_INTEGER_LENGTH);

export class QpackDecoder {
  readonly #limits: DecoderLimits;
  readonly #events: DecoderEvents;
  readonly #table: DynamicTable;
  readonly #blocked = new Map<number, BlockedSection>();
  /** Sized for what the instruction is known to need, so that a trickle does not have its name decoded for each byte. */
  #partialInstruction = EMPTY;
  #partialLength = 0;
  #acknowledgedInserts = 0;

  constructor(limits: DecoderLimits, events: DecoderEvents) {
    this.#limits = limits;
    this.#events = events;
    this.#table = new DynamicTable(limits.maxTableCapacity);
  }

  /** Returns undefined if the section needs entries that are yet to come: wait for `unblocked`. */
  decode(streamId: number, bytes: Uint8Array, start: number, end: number): FieldLines | undefined {
    try {
      section.begin(bytes, start, end);
      const requiredInserts = this.#readRequiredInserts();
      const base =
        section.peek() & 0x80
          ? requiredInserts - section.integer(7) - 1
          : requiredInserts + section.integer(7);
      if (base < 0) throw section.invalid('the base is negative');
      if (requiredInserts <= this.#table.insertCount) return this.#readLines(streamId, requiredInserts, base);

      if (this.#blocked.size === this.#limits.maxBlockedStreams)
        throw section.invalid('too many blocked streams');
      this.#blocked.set(streamId, { requiredInserts, base, lines: copyOf(bytes, section.at, end) });
      return undefined;
    } catch (error) {
      throw sectionError(error);
    }
  }

  decodeUnblocked(streamId: number): FieldLines {
    const { requiredInserts, base, lines } = this.#blocked.get(streamId)!;
    this.#blocked.delete(streamId);
    try {
      section.begin(lines, 0, lines.length);
      return this.#readLines(streamId, requiredInserts, base);
    } catch (error) {
      throw sectionError(error);
    }
  }

  /** The stream will not be read to its end (RFC 9204 §2.2.2.2). */
  cancel(streamId: number): void {
    this.#blocked.delete(streamId);
    this.#send(STREAM_CANCELLATION, 6, streamId);
  }

  /** The next bytes of the peer's encoder stream, cut anywhere. */
  handleInstructions(bytes: Uint8Array, start: number, end: number): void {
    const fresh = bytes.subarray(start, end);
    if (this.#partialLength + fresh.length < this.#partialInstruction.length) return this.#keep(fresh);

    const input = concat([this.#partialInstruction.subarray(0, this.#partialLength), fresh]);
    let consumed = 0;
    try {
      for (instructions.begin(input, 0, input.length); !instructions.done; consumed = instructions.at) {
        this.#readInstruction();
      }
    } catch (error) {
      if (error !== TRUNCATED) throw error;
    }
    const wanted = consumed < input.length ? instructions.wanted - consumed : 0;
    if (wanted > maxEncodedLength(this.#table.maxCapacity) + 2 * MAX_INTEGER_LENGTH) {
      throw instructions.invalid('an entry is larger than the table');
    }
    this.#partialInstruction = new Uint8Array(wanted);
    this.#partialLength = 0;
    this.#keep(input.subarray(consumed));

    const { insertCount } = this.#table;
    for (const [streamId, { requiredInserts }] of this.#blocked) {
      if (requiredInserts <= insertCount) this.#events.unblocked(streamId);
    }
    const increment = insertCount - this.#acknowledgedInserts;
    this.#acknowledgedInserts = insertCount;
    if (increment > 0) this.#send(INSERT_COUNT_INCREMENT, 6, increment);
  }

  #keep(piece: Uint8Array): void {
    this.#partialInstruction.set(piece, this.#partialLength);
    this.#partialLength += piece.length;
  }

  /** RFC 9204 §4.3. Changes nothing until the whole instruction has been read. */
  #readInstruction(): void {
    const table = this.#table;
    const first = instructions.peek();
    if (first & 0x80) {
      const index = instructions.integer(6);
      const [name] = existing(
        instructions,
        first & 0x40 ? STATIC_TABLE[index] : table.get(table.insertCount - 1 - index),
      );
      table.insert(name, instructions.string(7));
    } else if (first & 0x40) {
      table.insert(instructions.string(5), instructions.string(7));
    } else if (first & 0x20) {
      table.setCapacity(instructions.integer(5));
    } else {
      table.insert(...existing(instructions, table.get(table.insertCount - 1 - instructions.integer(5))));
    }
  }

  /** RFC 9204 §4.5.1.1: the count travels modulo twice the number of entries that fit. */
  #readRequiredInserts(): number {
    const encoded = section.integer(8);
    if (encoded === 0) return 0;
    const maxEntries = Math.floor(this.#table.maxCapacity / FIELD_OVERHEAD);
    const range = 2 * maxEntries;
    const highest = this.#table.insertCount + maxEntries;
    let required = highest - (highest % range) + encoded - 1;
    if (required > highest) required -= range;
    if (encoded > range || required <= 0) throw section.invalid('the required insert count is impossible');
    return required;
  }

  /** RFC 9204 §4.5.2 to §4.5.6 */
  #readLines(streamId: number, requiredInserts: number, base: number): FieldLines {
    const lines: FieldLines = [];
    let size = 0;
    while (!section.done) {
      const first = section.peek();
      let name: string;
      let value: string;
      if ((first & 0xe0) === 0x20) {
        name = section.string(3);
        value = section.string(7);
      } else {
        const entry = existing(section, this.#readReference(first, requiredInserts, base));
        const indexesValue = first >= 0x80 || (first & 0xf0) === 0x10;
        name = entry[0];
        value = indexesValue ? entry[1] : section.string(7);
      }
      size += fieldSize(name, value);
      if (size > this.#limits.maxSectionSize) throw headersTooLarge(this.#limits.maxSectionSize);
      lines.push(name, value);
    }
    if (requiredInserts > 0) {
      this.#acknowledgedInserts = Math.max(this.#acknowledgedInserts, requiredInserts);
      this.#send(SECTION_ACKNOWLEDGMENT, 7, streamId);
    }
    return lines;
  }

  #readReference(first: number, requiredInserts: number, base: number): Entry | undefined {
    let absoluteIndex: number;
    if (first >= 0x40) {
      const prefixBits = first >= 0x80 ? 6 : 4;
      const index = section.integer(prefixBits);
      if (first & (1 << prefixBits)) return STATIC_TABLE[index];
      absoluteIndex = base - 1 - index;
    } else {
      absoluteIndex = base + section.integer(first & 0x10 ? 4 : 3);
    }
    return absoluteIndex < requiredInserts ? this.#table.get(absoluteIndex) : undefined;
  }

  #send(flags: number, prefixBits: number, value: number): void {
    this.#events.sendInstruction(instruction, writeInteger(instruction, 0, flags, prefixBits, value));
  }
}

/** RFC 9204 §2.2.3 */
function existing(reader: WireReader, entry: Entry | undefined): Entry {
  if (entry === undefined) throw reader.invalid('a reference names no table entry');
  return entry;
}

function sectionError(error: unknown): unknown {
  return error === TRUNCATED ? section.invalid('a field section is cut short') : error;
}

/** RFC 9204 §3.2.1 */
function fieldSize(name: string, value: string): number {
  return name.length + value.length + FIELD_OVERHEAD;
}

/** The decoder's copy of the peer's table (RFC 9204 §3.2). */
class DynamicTable {
  readonly maxCapacity: number;
  insertCount = 0;
  #capacity = 0;
  #size = 0;
  /** Oldest first. */
  readonly #entries: Entry[] = [];

  constructor(maxCapacity: number) {
    this.maxCapacity = maxCapacity;
  }

  /** Undefined if the entry has been evicted, or never was. */
  get(absoluteIndex: number): Entry | undefined {
    return this.#entries[absoluteIndex - (this.insertCount - this.#entries.length)];
  }

  setCapacity(capacity: number): void {
    if (capacity > this.maxCapacity) {
      throw new Violation('QPACK_ENCODER_STREAM_ERROR', `capacity ${capacity} is above ${this.maxCapacity}`);
    }
    this.#capacity = capacity;
    this.#evict();
  }

  insert(name: string, value: string): void {
    const size = fieldSize(name, value);
    if (size > this.#capacity) {
      throw new Violation('QPACK_ENCODER_STREAM_ERROR', 'an entry is larger than the table');
    }
    this.#entries.push([name, value]);
    this.#size += size;
    this.insertCount++;
    this.#evict();
  }

  #evict(): void {
    while (this.#size > this.#capacity) this.#size -= fieldSize(...this.#entries.shift()!);
  }
}
