/** Large buffers of one size. Fresh memory costs a page fault every 4 KiB, and a collection later. */
export class BufferPool {
  readonly size: number;
  readonly #maxSpare: number;
  readonly #spare: Uint8Array[] = [];

  constructor(size: number, maxSpare: number) {
    this.size = size;
    this.#maxSpare = maxSpare;
  }

  /** The contents are arbitrary. Giving the buffer back is optional. */
  take(): Uint8Array {
    return this.#spare.pop() ?? uninitialised(this.size);
  }

  give(buffer: Uint8Array): void {
    if (this.#spare.length < this.#maxSpare) this.#spare.push(buffer);
  }
}

/** A plain Uint8Array that has its ArrayBuffer to itself, and has not been zeroed. */
export function uninitialised(size: number): Uint8Array {
  return new Uint8Array(Buffer.allocUnsafeSlow(size).buffer);
}
