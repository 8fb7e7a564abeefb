import { type DatagramSocket, NO_SLOT } from '../../socket/contract.ts';
import type { Path } from './path.ts';

/** Gathers the datagrams of many connections into one batch, and so one system call. */
export class Outbox {
  /** A `reserve` has failed since this was last cleared. */
  wasRefused = false;
  /** More than one only while a client migrates. */
  readonly #sockets: DatagramSocket[] = [];
  #count = 0;

  get isEmpty(): boolean {
    return this.#count === 0;
  }

  get isFull(): boolean {
    return this.#count > 0 && this.roomOn(this.#sockets[0]) <= 0;
  }

  /** How many more datagrams make a batch. */
  roomOn(socket: DatagramSocket): number {
    return socket.batchSize - this.#count;
  }

  reserve({ socket, peer }: Pick<Path, 'socket' | 'peer'>): number {
    const slot = socket.reserve(peer);
    if (slot === NO_SLOT) this.wasRefused = true;
    return slot;
  }

  commit(path: Pick<Path, 'socket' | 'bytesSent'>, length: number, ecn = 0): void {
    const { socket } = path;
    if (ecn === 0) socket.commit(length);
    else socket.commit(length, ecn);
    path.bytesSent += length;
    if (this.#sockets[0] !== socket && !this.#sockets.includes(socket)) this.#sockets.push(socket);
    this.#count++;
  }

  flush(): void {
    this.#count = 0;
    while (this.#sockets.length > 0) this.#sockets.pop()!.flush();
  }
}
