import { noteChurn } from '../../common/buffer-churn.ts';
import { BufferPool, uninitialised } from '../../common/buffer-pool.ts';

/** A web stream spends microseconds on a chunk, so packets are gathered into chunks of up to this size. */
export const CHUNK_SIZE = 128 << 10;
const pool = new BufferPool(CHUNK_SIZE, 32);

/** Copies of lent bytes, until a reader takes them. */
export class ByteQueue {
  length = 0;
  readonly #chunks: Uint8Array[] = [];
  /** Where the unread bytes begin in the first chunk, and end in the last. */
  #head = 0;
  #tail = CHUNK_SIZE;

  push(bytes: Uint8Array, start: number, end: number): void {
    this.length += end - start;
    while (start < end) {
      if (this.#tail === CHUNK_SIZE) {
        this.#chunks.push(pool.take());
        this.#tail = 0;
      }
      const count = Math.min(end - start, CHUNK_SIZE - this.#tail);
      // Cheaper than `subarray`, which looks up a species constructor.
      this.#chunks.at(-1)!.set(new Uint8Array(bytes.buffer, bytes.byteOffset + start, count), this.#tail);
      this.#tail += count;
      start += count;
    }
  }

  /** The next bytes, in an ArrayBuffer that holds nothing else. A full chunk goes without a copy. */
  takeChunk(): Uint8Array {
    noteChurn(Math.min(this.length, CHUNK_SIZE));
    if (this.#head === 0 && this.length >= CHUNK_SIZE) {
      this.length -= CHUNK_SIZE;
      return this.#chunks.shift()!;
    }
    const exact = uninitialised(Math.min(this.length, CHUNK_SIZE - this.#head));
    this.moveInto(exact);
    return exact;
  }

  /** Returns how many bytes there was room for. The chunks are reused, so this leaves no garbage. */
  moveInto(target: Uint8Array): number {
    const total = Math.min(target.length, this.length);
    for (let at = 0; at < total;) {
      const count = Math.min(total - at, CHUNK_SIZE - this.#head);
      target.set(this.#chunks[0].subarray(this.#head, this.#head + count), at);
      at += count;
      this.#head = (this.#head + count) % CHUNK_SIZE;
      if (this.#head === 0) pool.give(this.#chunks.shift()!);
    }
    this.length -= total;
    if (this.length === 0) this.clear();
    return total;
  }

  clear(): void {
    for (const chunk of this.#chunks.splice(0)) pool.give(chunk);
    this.length = this.#head = 0;
    this.#tail = CHUNK_SIZE;
  }
}
