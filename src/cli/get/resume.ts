/** What `-C` makes of the answer to its range (RFC 9110 §14). */
import { RingstackError } from '../../common/errors.ts';
import type { IncomingHeaders } from '../../http3/api.ts';
import { statusError } from '../../http/files/download.ts';

const PARTIAL_CONTENT = 206;
const RANGE_NOT_SATISFIABLE = 416;

export class Resumption {
  readonly #offset: number;
  /** Of the whole file, if the server has said. */
  #size: number | undefined;

  constructor(offset: number) {
    this.#offset = offset;
  }

  /** True if the body goes on from the offset, and false if there is nothing more. Throws otherwise. */
  continues(status: number, headers: IncomingHeaders): boolean {
    const [, first, size] =
      /^bytes (?:(\d+)-\d+|\*)\/(?:(\d+)|\*)$/i.exec(headers['content-range'] ?? '') ?? [];
    this.#size = size === undefined ? undefined : Number(size);
    if (status === RANGE_NOT_SATISFIABLE) {
      if ((this.#size ?? this.#offset) === this.#offset) return false;
      throw this.#failure(`the server's file has ${size} bytes`);
    }
    if (status >= 300) throw statusError(status);
    if (status === PARTIAL_CONTENT) {
      if (Number(first) === this.#offset) return true;
      throw this.#failure('the server sent another range');
    }
    if (Number(headers['content-length']) === this.#offset) return false;
    throw this.#failure('the server ignores ranges. Leave out -C to download it all');
  }

  /** A server may send less than it was asked for. */
  checkWhole(bytes: number): void {
    const missing = (this.#size ?? 0) - this.#offset - bytes;
    if (missing <= 0) return;
    throw new RingstackError(
      'ERR_HTTP_RANGE',
      `the server left out the last ${missing} bytes. Continue again`,
    );
  }

  #failure(reason: string): RingstackError {
    return new RingstackError('ERR_HTTP_RANGE', `cannot continue at byte ${this.#offset}: ${reason}`);
  }
}
