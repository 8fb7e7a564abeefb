import type { DatagramSocket, Peer } from '../../socket/contract.ts';
import { QuicError, violation } from '../errors.ts';
import { MAX_PATH_RESPONSES } from '../wire/limits.ts';
import { RttEstimator } from '../recovery/rtt.ts';
import type { Recovery } from '../recovery/recovery.ts';
import type { TransportParameters } from '../wire/transport-parameters.ts';
import type { IssuedId, LocalIds, RemoteIds } from './connection-ids.ts';
import { isSameAddress, Path } from './path.ts';

/** What a packet with one path frame can take, at most. */
const SMALL_PROBE_SIZE = 1 + 20 + 4 + 9 + 16;
const FRESH_PROBE_TIMEOUT = new RttEstimator().probeTimeout;

interface Move {
  readonly socket: DatagramSocket;
  readonly done: (error?: Error) => void;
  isUnderWay: boolean;
  /** Until it is under way: when we stop waiting for what the server must send first. */
  giveUpAt: number;
}

/** What paths need of their connection. */
export interface PathsContext {
  readonly isServer: boolean;
  readonly closed: boolean;
  readonly handshake: { readonly isConfirmed: boolean; readonly peerParameters: TransportParameters };
  readonly localIds: LocalIds;
  readonly remoteIds: RemoteIds;
  readonly recovery: Recovery;
  wake(): void;
}

/** Which path a connection uses: NAT rebinding, migration, and the probes that they need (RFC 9000 §9). */
export class Paths {
  active: Path;
  responses: { readonly path: Path; readonly data: Uint8Array }[] = [];

  readonly #connection: PathsContext;
  /** The last validated path, kept until the active one is validated too. */
  #fallback: Path | undefined;
  /** The newest other address that the peer has sent from. */
  #candidate: Path | undefined;
  #peerUses: IssuedId | undefined;
  #move: Move | undefined;

  constructor(connection: PathsContext, first: Path) {
    this.#connection = connection;
    this.active = first;
    connection.recovery.ecn.startPath(first.socket);
  }

  get giveUpAt(): number {
    return Math.min(this.active.giveUpAt, this.#move?.giveUpAt ?? Infinity);
  }

  get deadline(): number {
    const { active } = this;
    if (active.giveUpAt === Infinity && !this.#fallback) return Infinity;
    return Math.min(deadlineOf(active), this.#fallback ? deadlineOf(this.#fallback) : Infinity);
  }

  /** Undefined for an address that we have not heard from. */
  find(socket: DatagramSocket, peer: Peer): Path | undefined {
    if (leadsTo(this.active, socket, peer)) return this.active;
    return [this.#fallback, this.#candidate].find((path) => path && leadsTo(path, socket, peer));
  }

  /** §9: only clients move, and only after the handshake. */
  get acceptsNewAddress(): boolean {
    return this.#connection.isServer && this.#connection.handshake.isConfirmed;
  }

  /** Call for an authentic packet from a new address. */
  addCandidate(socket: DatagramSocket, peer: Peer, arrivedOn: IssuedId | undefined): Path {
    // §9.5: a peer that changed its ID is hiding the link between its paths, so we change ours.
    const isRebinding = arrivedOn === (this.#peerUses ?? arrivedOn);
    this.#candidate = new Path(socket, peer, isRebinding ? this.active.destination : undefined, false);
    this.settleIds();
    return this.#candidate;
  }

  /** §9.3: the newest packet that is more than a probe says where the peer is. */
  onNewestPacket(path: Path, arrivedOn: IssuedId | undefined, now: number): void {
    this.#peerUses = arrivedOn;
    if (path === this.active || !this.acceptsNewAddress) return;
    const previous = this.active;
    this.#activate(path, now);
    // §9.3.3: if the packet was a copy that someone raced here, the answer to this moves us back.
    if (previous === this.#fallback) this.#validate(previous, now);
  }

  onChallenge(path: Path, data: Uint8Array): void {
    if (this.responses.push({ path, data }) > MAX_PATH_RESPONSES) this.responses.shift();
    if (!path.destination) this.settleIds();
  }

  onResponse(data: Uint8Array, now: number): void {
    this.#fallback?.onResponse(data, now);
    if (!this.active.onResponse(data, now) || this.active.giveUpAt < Infinity) return;
    this.#forgetOtherPaths();
    this.#finishMove();
  }

  /** A path whose PATH_CHALLENGE is due and affordable. */
  toChallenge(now: number): Path | undefined {
    if (challengeTime(this.active) <= now) return this.active;
    return this.#fallback && challengeTime(this.#fallback) <= now ? this.#fallback : undefined;
  }

  /** Gives an ID to each path that needs one, and retires those of paths that are gone. */
  settleIds(): void {
    const { remoteIds } = this.#connection;
    const paths = [this.active, this.#fallback, this.#candidate].filter((path) => path !== undefined);
    for (const path of paths) {
      if (path.destination && remoteIds.isInUse(path.destination)) continue;
      // A late packet from an address that the peer has left needs no answer, and must not use up an ID.
      const isSilent = path === this.#candidate && !this.responses.some((response) => response.path === path);
      path.destination = isSilent ? undefined : remoteIds.take();
    }
    remoteIds.keepOnly(paths.map(({ destination }) => destination));
    this.responses = this.responses.filter(({ path }) => paths.includes(path));
  }

  /** §9.2: moves to `socket` as soon as that is allowed. */
  moveTo(socket: DatagramSocket, done: (error?: Error) => void): void {
    if (this.#connection.closed) return done(closedError());
    if (this.#move)
      return done(new QuicError('ERR_QUIC_MIGRATION', 'cannot migrate: a migration is under way'));
    if (this.#connection.handshake.peerParameters.disableActiveMigration) {
      return done(new QuicError('ERR_QUIC_MIGRATION', 'cannot migrate: the server has disabled it'));
    }
    this.#move = { socket, done, isUnderWay: false, giveUpAt: Infinity };
    this.#connection.wake();
  }

  startMoveIfReady(now: number): void {
    const move = this.#move;
    if (!move || move.isUnderWay) return;
    const { handshake, localIds, remoteIds } = this.#connection;
    move.giveUpAt = Math.min(move.giveUpAt, now + this.#patience());
    // §9.5: with no ID to answer on the new path, the server could not even ask us for one.
    const destination = handshake.isConfirmed && !localIds.isPeerOutOfSpares && remoteIds.take();
    if (!destination) return;
    localIds.spentOnMoves++;
    move.isUnderWay = true;
    move.giveUpAt = Infinity;
    const peer = move.socket.peer(this.active.peer.address, this.active.peer.port);
    this.#activate(new Path(move.socket, peer, destination, true), now);
  }

  handleTimeout(now: number): void {
    if (this.#move && this.#move.giveUpAt <= now) this.#stopWaiting(this.#move, now);
    if (this.#fallback && this.#fallback.giveUpAt <= now) this.#fallback.stopValidation();
    if (this.active.giveUpAt > now) return;
    if (!this.#fallback) throw violation('NO_VIABLE_PATH', 'the peer does not answer at its new address');
    // A server that never saw the path has no ID of it to retire.
    this.#connection.localIds.spentOnMoves = 0;
    // §9.3.2
    this.#switchTo(this.#fallback);
    this.#forgetOtherPaths();
    this.active.stopValidation();
    this.#finishMove(new QuicError('ERR_QUIC_MIGRATION', 'cannot migrate: the new path does not answer'));
  }

  abort(): void {
    if (this.#move) this.#finishMove(closedError());
  }

  #stopWaiting(move: Move, now: number): void {
    const { handshake, localIds } = this.#connection;
    // A server need not retire IDs, so it may have a spare after all.
    localIds.spentOnMoves = 0;
    this.startMoveIfReady(now);
    if (move.isUnderWay) return;
    const lack = handshake.isConfirmed ? 'sent a spare connection ID' : 'confirmed the handshake';
    this.#finishMove(new QuicError('ERR_QUIC_MIGRATION', `cannot migrate: the server has not ${lack}`));
  }

  #activate(path: Path, now: number): void {
    const previous = this.active;
    const isReturn = path === this.#fallback;
    if (isReturn) this.#fallback = undefined;
    else if (previous.isValidated) this.#fallback = previous;
    previous.stopValidation();
    // Before the switch, so that a lost challenge is repeated at the pace of the path that we know.
    if (isReturn) path.stopValidation();
    else this.#validate(path, now);
    this.#switchTo(path);
  }

  #switchTo(path: Path): void {
    const previous = this.active;
    this.active = path;
    this.#candidate = undefined;
    this.settleIds();
    this.#connection.recovery.ecn.startPath(path.socket);
    // §9.4: a new port alone is most likely a NAT on the same path.
    if (path.peer.address !== previous.peer.address || path.socket !== previous.socket) {
      this.#connection.recovery.resetForNewPath(path.socket.maxPayload(path.peer));
    }
  }

  #validate(path: Path, now: number): void {
    path.startValidation(this.#connection.recovery.probeTimeout, this.#patience(), now);
  }

  /** §8.2.4: the new path may be slower than the old. */
  #patience(): number {
    return 3 * Math.max(this.#connection.recovery.probeTimeout, FRESH_PROBE_TIMEOUT);
  }

  /** Their socket may be about to close, and a response that waits for it would hold up the rest. */
  #forgetOtherPaths(): void {
    this.#fallback = undefined;
    this.settleIds();
  }

  #finishMove(error?: Error): void {
    const move = this.#move;
    this.#move = undefined;
    move?.done(error);
  }
}

function closedError(): QuicError {
  return new QuicError('ERR_QUIC_CLOSED', 'cannot migrate: the connection has closed');
}

function leadsTo(path: Path, socket: DatagramSocket, peer: Peer): boolean {
  return path.socket === socket && isSameAddress(path.peer, peer);
}

function challengeTime(path: Path): number {
  return path.allowance >= SMALL_PROBE_SIZE ? path.challengeAt : Infinity;
}

function deadlineOf(path: Path): number {
  return Math.min(challengeTime(path), path.giveUpAt);
}
