import type { RemoteInfo } from 'node:dgram';
import type { EventEmitter } from 'node:events';
import type { DatagramBatch, Peer } from '../contract.ts';
import { Fifo } from '../slots/fifo.ts';
import { throwLater } from './errors.ts';

/** Up to here a loop copies faster than making a view to copy from. */
const SHORT_COPY = 64;

/** Each message has an ArrayBuffer to itself, as in node:dgram, so `message.buffer` is safe to use. */
function copyOut(bytes: Uint8Array, offset: number, length: number): Buffer {
  if (length > SHORT_COPY) {
    const message = Buffer.allocUnsafeSlow(length);
    message.set(bytes.subarray(offset, offset + length));
    return message;
  }
  const message = Buffer.alloc(length);
  for (let at = 0; at < length; at++) message[at] = bytes[offset + at];
  return message;
}

export function sameAddress(a: Peer, b: Peer): boolean {
  return a.port === b.port && a.address === b.address;
}

/** Turns batches into `message` events. */
export class Receiver {
  /** The only sender that is heard, while the socket is connected. */
  remote: Peer | undefined = undefined;
  closed = false;

  readonly #events: EventEmitter;
  readonly #held = new Fifo<[Buffer, RemoteInfo]>();
  #paused = false;

  constructor(events: EventEmitter) {
    this.#events = events;
  }

  handleBatch({ count, bytes, offsets, lengths, peers }: DatagramBatch): void {
    for (let index = 0; index < count && !this.closed; index++) {
      const peer = peers[index];
      if (this.remote && !sameAddress(peer, this.remote)) continue;
      const message = copyOut(bytes, offsets[index], lengths[index]);
      const info = { address: peer.address, family: peer.family, port: peer.port, size: message.length };
      if (this.#paused) this.#held.push([message, info]);
      else this.#emit(message, info);
    }
  }

  #emit(message: Buffer, info: RemoteInfo): void {
    try {
      if (!this.#events.emit('message', message, info) || this.#events.listenerCount('message') > 0) return;
    } catch (error) {
      return throwLater(error);
    }
    // A loop over `await once(socket, 'message')` listens again only after its promises have run.
    this.#paused = true;
    queueMicrotask(() => process.nextTick(() => this.#resume()));
  }

  #resume(): void {
    this.#paused = false;
    while (this.#held.length > 0 && !this.#paused && !this.closed) this.#emit(...this.#held.shift());
  }
}
