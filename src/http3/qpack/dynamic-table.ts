import { Violation } from '../errors.ts';
import { FIELD_OVERHEAD } from '../wire/fields.ts';
import type { Entry } from './static-table.ts';

/** RFC 9204 §3.2.1 */
export function fieldSize(name: string, value: string): number {
  return name.length + value.length + FIELD_OVERHEAD;
}

/** The decoder's copy of the peer's table (RFC 9204 §3.2). */
export class DynamicTable {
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
