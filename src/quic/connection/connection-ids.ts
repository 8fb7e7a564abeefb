/** The IDs that each side has issued (RFC 9000 §5.1). */
import { equalBytes } from '../../common/bytes.ts';
import { RangeSet } from '../../common/range-set.ts';
import { violation } from '../errors.ts';
import { NEW_CONNECTION_ID, RETIRE_CONNECTION_ID, writeBytes, writeFrame } from '../wire/frames.ts';
import { writeConnectionId } from '../wire/header.ts';
import { ACTIVE_CONNECTION_IDS, MAX_RETIRING_CONNECTION_IDS } from '../wire/limits.ts';
import type { Connection } from './connection.ts';
import type { ControlFrame } from './control-queue.ts';
import type { IssuedId } from './id-table.ts';

/** The IDs that reach us. */
export class LocalIds {
  /** The one that long headers carry. */
  readonly first: IssuedId;
  /** Each move of ours costs the peer one of these IDs, until it retires one. */
  #spentOnMoves = 0;
  readonly #connection: Connection;
  readonly #bySequence = new Map<number, { issued: IssuedId; frame?: ControlFrame }>();
  #nextSequence = 1;
  #largestSent = 0;
  #wanted = 1;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.first = connection.idTable.issue(connection);
    this.#bySequence.set(0, { issued: this.first });
  }

  get isPeerOutOfSpares(): boolean {
    return this.#spentOnMoves >= this.#wanted - 1;
  }

  onMoved(): void {
    this.#spentOnMoves++;
  }

  /** The peer has spares after all, or may have. */
  forgetMoves(): void {
    this.#spentOnMoves = 0;
  }

  /** Gives the peer spare IDs to move to. */
  offerSpares(peerLimit: number): void {
    this.#wanted = Math.min(peerLimit, ACTIVE_CONNECTION_IDS);
    this.#replenish();
  }

  /** §19.16 */
  retire(sequence: number, arrivedOn: IssuedId | undefined): void {
    const entry = this.#bySequence.get(sequence);
    if (sequence > this.#largestSent || (entry && entry.issued === arrivedOn)) {
      throw violation('PROTOCOL_VIOLATION', `connection ID ${sequence} cannot be retired`);
    }
    if (!entry) return;
    this.#bySequence.delete(sequence);
    this.#connection.idTable.withdraw(entry.issued);
    entry.frame?.cancel();
    this.#spentOnMoves = Math.max(0, this.#spentOnMoves - 1);
    this.#replenish();
  }

  dispose(): void {
    for (const { issued } of this.#bySequence.values()) this.#connection.idTable.withdraw(issued);
  }

  #replenish(): void {
    const { idTable, control } = this.#connection;
    while (this.#bySequence.size < this.#wanted) {
      const sequence = this.#nextSequence++;
      const issued = idTable.issue(this.#connection);
      const frame = control.send((bytes, at) => {
        this.#largestSent = Math.max(this.#largestSent, sequence);
        const retirePriorTo = 0;
        at = writeFrame(bytes, at, NEW_CONNECTION_ID, sequence, retirePriorTo);
        return writeBytes(bytes, writeConnectionId(bytes, at, issued.id), idTable.resetTokenFor(issued.id));
      });
      this.#bySequence.set(sequence, { issued, frame });
    }
  }
}

export interface RemoteId {
  readonly sequence: number;
  id: Uint8Array;
  readonly resetToken?: Uint8Array;
}

/** The IDs that reach the peer. Each is given out for one path, and retired with it (§9.5). */
export class RemoteIds {
  /** The one of the handshake, in which the peer settles it. */
  readonly first: RemoteId;
  readonly #connection: Connection;
  readonly #seen = new RangeSet();
  /** With what stops the watch for each one's reset token. */
  readonly #inUse = new Map<RemoteId, (() => void) | undefined>();
  #spares: RemoteId[] = [];
  #retireBelow = 0;
  #retiring = 0;

  constructor(connection: Connection, first: Uint8Array) {
    this.#connection = connection;
    this.first = { sequence: 0, id: first };
    this.#inUse.set(this.first, undefined);
    this.#seen.add(0, 1);
  }

  settleFirst(id: Uint8Array): void {
    this.first.id = id;
  }

  /** An ID that no path has carried, or the empty ID of a peer that uses none. */
  take(): RemoteId | undefined {
    if (this.first.id.length === 0) return this.first;
    const spare = this.#spares.shift();
    if (spare) this.watchForReset(spare, spare.resetToken!);
    return spare;
  }

  isInUse(id: RemoteId): boolean {
    return this.#inUse.has(id);
  }

  /** Retires the IDs that were taken, but for these. */
  keepOnly(kept: readonly (RemoteId | undefined)[]): void {
    for (const [remote, stopWatching] of this.#inUse) {
      if (kept.includes(remote)) continue;
      stopWatching?.();
      this.#inUse.delete(remote);
      this.#retire(remote.sequence);
    }
  }

  /** §10.3.1: only the token of an ID in use can reset the connection. */
  watchForReset(remote: RemoteId, resetToken: Uint8Array): void {
    this.#inUse.set(remote, this.#connection.idTable.watchForReset(resetToken, this.#connection));
  }

  /** §19.15. IDs in use may be retired by it. */
  add(sequence: number, retirePriorTo: number, id: Uint8Array, resetToken: Uint8Array): void {
    if (this.first.id.length === 0)
      throw violation('PROTOCOL_VIOLATION', 'a new connection ID follows an empty one');
    if (!Number.isSafeInteger(sequence + 1))
      throw violation('CONNECTION_ID_LIMIT_ERROR', 'too many connection IDs');
    if (this.#spares.some((spare) => (spare.sequence === sequence) !== equalBytes(spare.id, id))) {
      throw violation('PROTOCOL_VIOLATION', 'a connection ID was issued twice, differently');
    }
    if (!this.#seen.has(sequence)) {
      this.#seen.add(sequence, sequence + 1);
      this.#spares.push({ sequence, id, resetToken });
    }

    this.#retireBelow = Math.max(this.#retireBelow, retirePriorTo);
    const isCurrent = (remote: RemoteId): boolean => remote.sequence >= this.#retireBelow;
    for (const spare of this.#spares) if (!isCurrent(spare)) this.#retire(spare.sequence);
    this.#spares = this.#spares.filter(isCurrent);
    this.keepOnly([...this.#inUse.keys()].filter(isCurrent));

    const active = this.#spares.length + this.#inUse.size;
    if (active > ACTIVE_CONNECTION_IDS || this.#seen.count > MAX_RETIRING_CONNECTION_IDS) {
      throw violation(
        'CONNECTION_ID_LIMIT_ERROR',
        `more than ${ACTIVE_CONNECTION_IDS} connection IDs are active`,
      );
    }
  }

  dispose(): void {
    for (const stopWatching of this.#inUse.values()) stopWatching?.();
  }

  #retire(sequence: number): void {
    if (++this.#retiring > MAX_RETIRING_CONNECTION_IDS) {
      throw violation(
        'CONNECTION_ID_LIMIT_ERROR',
        'connection IDs are retired faster than that is acknowledged',
      );
    }
    const frame = this.#connection.control.send(
      (bytes, at) => writeFrame(bytes, at, RETIRE_CONNECTION_ID, sequence),
      () => {
        this.#retiring--;
        frame.cancel();
      },
    );
  }
}
