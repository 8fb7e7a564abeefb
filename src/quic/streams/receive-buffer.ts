import { BufferPool } from '../../common/buffer-pool.ts';
import { RangeSet } from '../../common/range-set.ts';
import { violation } from '../errors.ts';
import { MAX_REASSEMBLY_RANGES } from '../wire/limits.ts';

const PAGE_SIZE = 8192;
const pool = new BufferPool(PAGE_SIZE, 512);

export interface ByteConsumer {
  consume(bytes: Uint8Array, start: number, end: number): void;
}

/**
 * Holds bytes that came out of order, or that the reader is not ready for. They are copied into pages, so memory
 * follows the span of offsets, which flow control bounds, however the peer cuts or repeats them.
 */
export class ReceiveBuffer {
  readonly #ranges = new RangeSet();
  readonly #pages = new Map<number, Uint8Array>();

  get isEmpty(): boolean {
    return this.#ranges.count === 0;
  }

  /** How many bytes follow `offset` without a gap. Nothing is stored below it. */
  lengthFrom(offset: number): number {
    return !this.isEmpty && this.#ranges.start(0) === offset ? this.#ranges.end(0) - offset : 0;
  }

  store(offset: number, bytes: Uint8Array, start: number, end: number): void {
    this.#ranges.add(offset, offset + end - start);
    if (this.#ranges.count > MAX_REASSEMBLY_RANGES) {
      throw violation('PROTOCOL_VIOLATION', `a stream is in more than ${MAX_REASSEMBLY_RANGES} pieces`);
    }
    while (start < end) {
      const index = Math.floor(offset / PAGE_SIZE);
      const within = (offset - index * PAGE_SIZE) | 0;
      const count = Math.min(end - start, PAGE_SIZE - within);
      let page = this.#pages.get(index);
      if (!page) this.#pages.set(index, (page = pool.take()));
      page.set(bytes.subarray(start, start + count), within);
      start += count;
      offset += count;
    }
  }

  /** Lends `consumer` up to a page from `offset`. False if there is a gap. */
  read(offset: number, consumer: ByteConsumer): boolean {
    if (this.lengthFrom(offset) === 0) return false;
    const index = Math.floor(offset / PAGE_SIZE);
    const pageStart = index * PAGE_SIZE;
    const pageEnd = pageStart + PAGE_SIZE;
    const end = Math.min(this.#ranges.end(0), pageEnd);
    const page = this.#pages.get(index)!;
    this.#ranges.delete(offset, end);
    if (this.isEmpty || this.#ranges.start(0) >= pageEnd) {
      this.#pages.delete(index);
      // Only an arriving packet takes a page, and none arrives while the consumer runs.
      pool.give(page);
    }
    consumer.consume(page, (offset - pageStart) | 0, (end - pageStart) | 0);
    return true;
  }

  discard(): void {
    for (const page of this.#pages.values()) pool.give(page);
    this.#pages.clear();
    this.#ranges.delete(0, Infinity);
  }
}
