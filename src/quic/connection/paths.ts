import { equalBytes } from '../../common/bytes.ts';
import { WIDE_ZERO } from '../../common/runtime.ts';
import type { DatagramSocket, Peer, SocketAddress } from '../../socket/contract.ts';
import { QuicError, violation } from '../errors.ts';
import { RttEstimator } from '../recovery/rtt.ts';
import { MAX_PATH_RESPONSES } from '../wire/limits.ts';
import type { RemoteId } from './connection-ids.ts';
import type { Connection } from './connection.ts';
import type { IssuedId } from './id-table.ts';

const AMPLIFICATION_FACTOR = 3;
/** What a packet with one path frame can take, at most. */
const SMALL_PROBE_SIZE = 1 + 20 + 4 + 9 + 16;
const FRESH_PROBE_TIMEOUT = new RttEstimator().probeTimeout;

export function isSameAddress(a: SocketAddress, b: SocketAddress): boolean {
  return a === b || (a.port === b.port && a.address === b.address);
}

/** One way to the peer, and how far it has been shown to lead there (RFC 9000 §8). */
export class Path {
  readonly socket: DatagramSocket;
  readonly peer: Peer;
  isValidated: boolean;
  /** The ID that its packets carry. Until the peer gives one to spare, nothing can be sent. */
  destination: RemoteId | undefined;
  /** When validation fails; Infinity if none is under way. */
  giveUpAt = Infinity;

  #bytesReceived = WIDE_ZERO;
  #bytesSent = WIDE_ZERO;
  #challenges: { data: Uint8Array; wasPadded: boolean }[] = [];
  #challengeAt = Infinity;
  #interval = 0;

  constructor(socket: DatagramSocket, peer: Peer, destination: RemoteId | undefined, isValidated: boolean) {
    this.socket = socket;
    this.peer = peer;
    this.destination = destination;
    this.isValidated = isValidated;
  }

  /** The bytes that may still be sent. */
  get allowance(): number {
    if (!this.destination) return 0;
    return this.isValidated ? Infinity : AMPLIFICATION_FACTOR * this.#bytesReceived - this.#bytesSent;
  }

  /** When a PATH_CHALLENGE is both due and affordable. */
  get challengeTime(): number {
    return this.allowance >= SMALL_PROBE_SIZE ? this.#challengeAt : Infinity;
  }

  onReceived(size: number): void {
    this.#bytesReceived += size;
  }

  onSent(size: number): void {
    this.#bytesSent += size;
  }

  /** §8.1: only a client that read our Initial can make a Handshake packet. */
  onHandshakePacket(): void {
    this.isValidated = true;
  }

  startValidation(interval: number, patience: number, now: number): void {
    this.#challenges = [];
    this.#interval = interval;
    this.#challengeAt = now;
    this.giveUpAt = now + patience;
  }

  stopValidation(): void {
    this.#challenges = [];
    this.#challengeAt = this.giveUpAt = Infinity;
  }

  onChallengeSent(data: Uint8Array, isPadded: boolean, now: number): void {
    this.#challenges.push({ data, wasPadded: isPadded });
    this.#challengeAt = now + this.#interval;
    this.#interval *= 2;
  }

  /** Returns true if `data` answers one of our challenges. */
  onResponse(data: Uint8Array, now: number): boolean {
    const challenge = this.#challenges.find((sent) => equalBytes(sent.data, data));
    if (!challenge) return false;
    this.isValidated = true;
    // §8.2.3: a small challenge proves the address; the path must carry a full-sized one too.
    if (challenge.wasPadded) this.stopValidation();
    else this.#challengeAt = now;
    return true;
  }
}

interface Move {
  readonly socket: DatagramSocket;
  readonly done: (error?: Error) => void;
  isUnderWay: boolean;
  /** Until it is under way: when we stop waiting for what the server must send first. */
  giveUpAt: number;
}

/** Which path a connection uses: NAT rebinding, migration, and the probes that they need (RFC 9000 §9). */
export class Paths {
  active: Path;
  responses: { readonly path: Path; readonly data: Uint8Array }[] = [];

  readonly #connection: Connection;
  /** The last validated path, kept until the active one is validated too. */
  #fallback: Path | undefined;
  /** The newest other address that the peer has sent from. */
  #candidate: Path | undefined;
  #peerUses: IssuedId | undefined;
  #move: Move | undefined;

  constructor(connection: Connection, first: Path) {
    this.#connection = connection;
    this.active = first;
    connection.recovery.ecn.startPath(first.socket);
  }

  /** When `handleTimeout` is due. */
  get giveUpAt(): number {
    return Math.min(
      this.active.giveUpAt,
      this.#fallback?.giveUpAt ?? Infinity,
      this.#move?.giveUpAt ?? Infinity,
    );
  }

  get challengeTime(): number {
    return Math.min(this.active.challengeTime, this.#fallback?.challengeTime ?? Infinity);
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

  onResponseSent(response: Paths['responses'][number]): void {
    this.responses.splice(this.responses.indexOf(response), 1);
  }

  onResponse(data: Uint8Array, now: number): void {
    this.#fallback?.onResponse(data, now);
    if (!this.active.onResponse(data, now) || this.active.giveUpAt < Infinity) return;
    this.#forgetOtherPaths();
    this.#finishMove();
  }

  /** A path whose PATH_CHALLENGE is due and affordable. */
  toChallenge(now: number): Path | undefined {
    if (this.active.challengeTime <= now) return this.active;
    return this.#fallback && this.#fallback.challengeTime <= now ? this.#fallback : undefined;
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
    if (this.#move) return done(migrationError('a migration is under way'));
    if (this.#connection.handshake.peerParameters.disableActiveMigration)
      return done(migrationError('the server has disabled it'));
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
    localIds.onMoved();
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
    this.#connection.localIds.forgetMoves();
    // §9.3.2
    this.#switchTo(this.#fallback);
    this.#forgetOtherPaths();
    this.active.stopValidation();
    this.#finishMove(migrationError('the new path does not answer'));
  }

  abort(): void {
    if (this.#move) this.#finishMove(closedError());
  }

  #stopWaiting(move: Move, now: number): void {
    const { handshake, localIds } = this.#connection;
    // A server need not retire IDs, so it may have a spare after all.
    localIds.forgetMoves();
    this.startMoveIfReady(now);
    if (move.isUnderWay) return;
    const lack = handshake.isConfirmed ? 'sent a spare connection ID' : 'confirmed the handshake';
    this.#finishMove(migrationError(`the server has not ${lack}`));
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

export function migrationError(reason: string): QuicError {
  return new QuicError('ERR_QUIC_MIGRATION', `cannot migrate: ${reason}`);
}

function closedError(): QuicError {
  return new QuicError('ERR_QUIC_CLOSED', 'cannot migrate: the connection has closed');
}

function leadsTo(path: Path, socket: DatagramSocket, peer: Peer): boolean {
  return path.socket === socket && isSameAddress(path.peer, peer);
}
