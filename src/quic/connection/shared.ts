/** What the connections on one socket share. */
import type { Platform } from '../../common/platform.ts';
import { type DatagramSocket, NO_SLOT, type Peer } from '../../socket/contract.ts';
import type { Connection } from './connection.ts';
import type { IdTable } from './id-table.ts';

export interface Shared {
  readonly ids: IdTable;
  readonly outbox: Outbox;
  readonly drops: Drops;
  readonly platform: Platform;
  /** Asks for a call of `pollTransmit`. */
  wake(connection: Connection): void;
}

/** Gathers the datagrams of many connections into one batch, and so one system call. */
export class Outbox {
  /** A `reserve` has failed in this turn. */
  wasRefused = false;
  /** More than one only while a client migrates. */
  readonly #sockets: DatagramSocket[] = [];
  #count = 0;
  #startedEmpty = true;

  /** A flush would free no slot, so sending waits for the socket to drain. */
  get isBlocked(): boolean {
    return this.wasRefused && this.#startedEmpty && this.#count === 0;
  }

  get isFull(): boolean {
    return this.#count > 0 && this.roomOn(this.#sockets[0]) <= 0;
  }

  /** Call before each connection sends. */
  startTurn(): void {
    this.wasRefused = false;
    this.#startedEmpty = this.#count === 0;
  }

  /** How many more datagrams make a batch. */
  roomOn(socket: DatagramSocket): number {
    return socket.batchSize - this.#count;
  }

  reserve(socket: DatagramSocket, peer: Peer): number {
    const slot = socket.reserve(peer);
    if (slot === NO_SLOT) this.wasRefused = true;
    return slot;
  }

  commit(socket: DatagramSocket, length: number, ecn = 0): void {
    if (ecn === 0) socket.commit(length);
    else socket.commit(length, ecn);
    if (this.#sockets[0] !== socket && !this.#sockets.includes(socket)) this.#sockets.push(socket);
    this.#count++;
  }

  flush(): void {
    this.#count = 0;
    while (this.#sockets.length > 0) this.#sockets.pop()!.flush();
  }
}

export type DropReason =
  | 'malformed'
  | 'tooShort'
  | 'unknownConnection'
  | 'unknownAddress'
  | 'unsupportedVersion'
  | 'smallInitial'
  | 'invalidToken'
  | 'refused'
  | 'zeroRtt'
  | 'noKeys'
  | 'undecryptable'
  | 'duplicate'
  | 'wrongConnectionId'
  | 'unexpectedRetry'
  | 'unexpectedVersionNegotiation'
  | 'afterClose'
  | 'datagramUnread'
  | 'datagramAboveMtu';

/** Counts what is discarded, by reason. A connection's counts also go to its endpoint's. */
export class Drops {
  readonly counts: Partial<Record<DropReason, number>> = {};
  readonly #total: Drops | undefined;

  constructor(total?: Drops) {
    this.#total = total;
  }

  count(reason: DropReason): void {
    this.counts[reason] = (this.counts[reason] ?? 0) + 1;
    this.#total?.count(reason);
  }
}
