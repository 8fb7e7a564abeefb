import { write } from 'node:fs';

const BUFFER_SIZE = 1 << 20;
/** With this many full buffers waiting for the disk, the download is held back. */
const HIGH_WATER = 3;
/** A buffer that is slow to fill is written anyway, so that a trickling response shows as it arrives. */
const LINGER_MS = 20;
/** An inherited pipe may be non-blocking. */
const EAGAIN_RETRY_MS = 2;

interface Chunk {
  readonly buffer: Buffer;
  readonly length: number;
}

/** Turns a body's pieces into large writes to a file descriptor, off the event loop, reusing its buffers. */
export class GatheringWriter {
  /** There is room again, after a `write` that returned false. */
  onDrain: () => void = () => {};
  /** Called once; later bytes are ignored. */
  onError: (error: Error) => void = () => {};

  readonly #fd: number;
  readonly #spare: Buffer[] = [];
  readonly #queue: Chunk[] = [];
  #buffer: Buffer = Buffer.allocUnsafeSlow(BUFFER_SIZE);
  #length = 0;
  #linger: NodeJS.Timeout | undefined;
  #writing: Promise<void> | undefined;
  #error: Error | undefined;

  constructor(fd: number) {
    this.#fd = fd;
  }

  /** Copies the bytes. Returns false when the caller should wait for `onDrain`. */
  write(bytes: Uint8Array, start: number, end: number): boolean {
    while (start < end && !this.#error) {
      const count = Math.min(end - start, BUFFER_SIZE - this.#length);
      this.#buffer.set(bytes.subarray(start, start + count), this.#length);
      this.#length += count;
      start += count;
      if (this.#length === BUFFER_SIZE) this.#submit();
    }
    this.#linger ??= setTimeout(this.#onLinger, LINGER_MS).unref();
    return this.#queue.length < HIGH_WATER;
  }

  /** Resolves once everything has been written. */
  async flush(): Promise<void> {
    this.#submit();
    await this.#writing;
    if (this.#error) throw this.#error;
  }

  readonly #onLinger = (): void => {
    if (this.#writing) return void this.#linger?.refresh();
    this.#linger = undefined;
    this.#submit();
  };

  #submit(): void {
    if (this.#length === 0 || this.#error) return;
    this.#queue.push({ buffer: this.#buffer, length: this.#length });
    this.#buffer = this.#spare.pop() ?? Buffer.allocUnsafeSlow(BUFFER_SIZE);
    this.#length = 0;
    this.#writing ??= this.#writeQueue();
  }

  async #writeQueue(): Promise<void> {
    try {
      while (this.#queue.length > 0) {
        const { buffer, length } = this.#queue[0];
        for (let at = 0; at < length;) at += await writeSome(this.#fd, buffer, at, length - at);
        this.#queue.shift();
        this.#spare.push(buffer);
        if (this.#queue.length === HIGH_WATER - 1) this.onDrain();
      }
    } catch (error) {
      this.#error = error as Error;
      this.onError(this.#error);
    }
    this.#writing = undefined;
  }
}

function writeSome(fd: number, buffer: Buffer, at: number, length: number): Promise<number> {
  return new Promise((resolve, reject) => {
    write(fd, buffer, at, length, null, (error, written) => {
      if (error?.code === 'EAGAIN') setTimeout(resolve, EAGAIN_RETRY_MS, 0);
      else if (error) reject(error);
      else resolve(written);
    });
  });
}
