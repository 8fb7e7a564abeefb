import type { RemoteInfo } from 'node:dgram';
import type { EventEmitter } from 'node:events';
import type { BlockList } from 'node:net';
import type { DatagramBatch } from '../socket/contract.ts';
import { Fifo } from '../socket/slots/fifo.ts';
import { isListed } from './arguments.ts';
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

/** Turns batches into `message` events. */
export class Receiver {
  closed = false;

  readonly #events: EventEmitter;
  readonly #blockList: BlockList | undefined;
  readonly #held = new Fifo<[Buffer, RemoteInfo]>();
  #paused = false;
  #listeners = 0;

  constructor(events: EventEmitter, blockList: BlockList | undefined) {
    this.#blockList = blockList;
    this.#events = events;
  }

  readonly handleBatch = ({ count, bytes, offsets, lengths, peers }: DatagramBatch): void => {
    this.#listeners = this.#events.listenerCount('message');
    for (let index = 0; index < count && !this.closed; index++) {
      const peer = peers[index];
      if (isListed(this.#blockList, peer.address)) continue;
      const message = copyOut(bytes, offsets[index], lengths[index]);
      const info = { address: peer.address, family: peer.family, port: peer.port, size: message.length };
      if (this.#paused) this.#held.push([message, info]);
      else this.#emit(message, info);
    }
  };

  #emit(message: Buffer, info: RemoteInfo): void {
    try {
      this.#events.emit('message', message, info);
      const before = this.#listeners;
      if ((this.#listeners = this.#events.listenerCount('message')) >= before) return;
    } catch (error) {
      throwLater(error);
    }
    // An exception comes out before the next message. And a loop over `await once(socket, 'message')`
    // listens again only after its promises have run.
    this.#paused = true;
    queueMicrotask(() => process.nextTick(() => this.#resume()));
  }

  #resume(): void {
    this.#paused = false;
    this.#listeners = this.#events.listenerCount('message');
    while (this.#held.length > 0 && !this.#paused && !this.closed) this.#emit(...this.#held.shift());
  }
}
