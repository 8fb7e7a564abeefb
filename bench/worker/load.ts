/** Clients that ask something other than one fast download of a server. */
import { setTimeout as sleep } from 'node:timers/promises';
import { type ClientOptions, connect, fetch, type Http3Client } from '../../src/http/index.ts';
import { GIB } from '../results/sizes.ts';
import { request } from './request.ts';

const IN_FLIGHT = 32;
export const SMALL_BODY = 1024;
/** More than any run reads. */
const ENDLESS_PATH = `/file-${1024 * GIB}`;
const SLOW_BYTES_PER_MS = 2000;
const SLOW_PAUSE_MS = 10;

export async function repeat(count: number, task: (index: number) => Promise<void>): Promise<void> {
  let started = 0;
  const lane = async (): Promise<void> => {
    while (started < count) await task(started++);
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, lane));
}

/** Full handshakes. The certificate goes unchecked, so that the client is not what limits the rate. */
export function shakeHands(origin: string, options: ClientOptions, count: number): Promise<void> {
  const unchecked: ClientOptions = { ...options, ca: undefined, insecure: true, groups: ['X25519'] };
  return repeat(count, async () => (await connect(origin, unchecked)).destroy());
}

/** Connections that stay open together. */
export class Crowd {
  readonly #url: URL;
  readonly #options: ClientOptions;
  readonly #clients: Http3Client[] = [];

  constructor(origin: string, options: ClientOptions) {
    this.#url = new URL(`/file-${SMALL_BODY}`, origin);
    this.#options = options;
  }

  /** Opens `count` more and then, with all of them open, makes a request on each. */
  async grow(count: number): Promise<void> {
    const first = this.#clients.length;
    await repeat(count, async () => void this.#clients.push(await connect(this.#url, this.#options)));
    await repeat(count, async (index) => {
      const client = this.#clients[first + index];
      const { bytes } = await request(client, { path: this.#url.pathname });
      if (bytes !== SMALL_BODY) throw new Error(`a response had ${bytes} bytes, not ${SMALL_BODY}`);
    });
    const lost = this.#clients.filter((client) => !client.acceptsRequests).length;
    if (lost > 0) throw new Error(`${lost} of ${this.#clients.length} connections did not stay open`);
  }
}

let cancelling: Promise<Http3Client> | undefined;

/** Each is abandoned once its response has begun. Every call uses the same connection. */
export async function cancelRequests(origin: string, options: ClientOptions, count: number): Promise<void> {
  const client = await (cancelling ??= connect(origin, options));
  const cancelled = new Error('cancelled');
  const cancelOne = (): Promise<void> =>
    new Promise((resolve, reject) => {
      const stream = client.request({ path: ENDLESS_PATH });
      stream.onResponse = (status) =>
        stream.abort(status === 200 ? cancelled : new Error(`status ${status}`));
      stream.onClose = (error) => (error === cancelled ? resolve() : reject(error ?? new Error('it ended')));
      stream.end();
    });
  await repeat(count, cancelOne);
}

let reading: ReadableStreamDefaultReader<Uint8Array> | undefined;

/** Reads at 2 MB/s for a while, and returns the bytes read. Every call goes on with the same response. */
export async function readSlowly(
  origin: string,
  options: ClientOptions,
  milliseconds: number,
): Promise<number> {
  reading ??= (await fetch(origin + ENDLESS_PATH, options)).body!.getReader();
  const startedAt = performance.now();
  let bytes = 0;
  for (let elapsed = 0; elapsed < milliseconds; elapsed = performance.now() - startedAt) {
    if (bytes > elapsed * SLOW_BYTES_PER_MS) {
      await sleep(SLOW_PAUSE_MS);
      continue;
    }
    const { value } = await reading.read();
    if (!value) throw new Error('the response ended early');
    bytes += value.length;
  }
  return bytes;
}
