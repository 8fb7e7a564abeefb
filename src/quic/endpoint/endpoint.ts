import {
  type DatagramBatch,
  type DatagramSocket,
  type DeliveryError,
  NO_SLOT,
  type Peer,
} from '../../socket/contract.ts';
import { Connection, type ConnectionConfig, type ConnectionObserver } from '../connection/connection.ts';
import type { IssuedId } from '../connection/connection-ids.ts';
import { formatAddress, isSameAddress } from '../connection/path.ts';
import { MIN_SHORT_PACKET } from '../connection/receiver.ts';
import { Drops } from '../trace/drops.ts';
import { QuicError } from '../errors.ts';
import { randomBytes } from '../../common/platform.ts';
import { MAX_MASK_BATCH } from '../wire/header-protection.ts';
import { isLongHeader, LOCAL_ID_LENGTH, LongType, parseLongHeader } from '../wire/header.ts';
import { Acceptor, type AcceptorHost, type ServerConfig } from './acceptor.ts';
import { Outbox } from '../connection/outbox.ts';
import { matches, type Route, Router, type RouterOptions } from './router.ts';
import type { WorkerPort } from '../fleet/worker-port.ts';
import { TimerHeap } from './timer-heap.ts';

/** RFC 9000 §10.3: the shortest Stateless Reset. Nothing else that can be for us is shorter. */
const MIN_PACKET_LENGTH = 21;
const FIRST_ID_LENGTH = 16;
const UNREACHABLE: Record<string, string> = {
  ECONNREFUSED: 'nothing listens on that UDP port',
  EHOSTUNREACH: 'the host is unreachable',
  ENETUNREACH: 'there is no route to it',
  EACCES: 'this host does not allow sending there',
};

/**
 * The connections on a socket. Like them it is synchronous: it is given `now` and packets, writes packets
 * into the socket, and tells its next deadline.
 */
export class Endpoint implements AcceptorHost {
  readonly router: Router;
  readonly outbox = new Outbox();
  readonly drops = new Drops();
  /** Asks for a call of `pollTransmit`, soon but not from inside this one. */
  onWake: () => void = () => {};

  #acceptor: Acceptor | undefined;
  readonly #worker: WorkerPort | undefined;
  readonly #connections = new Set<Connection>();
  readonly #timers = new TimerHeap<Connection>();
  /** Connections that may have something to send, in turn, and those that found the socket full. */
  readonly #ready = new Set<Connection>();
  readonly #blocked = new Set<Connection>();

  constructor(routing?: RouterOptions, worker?: WorkerPort) {
    this.router = new Router(routing, worker);
    this.#worker = worker;
  }

  get deadline(): number {
    return this.#timers.earliest?.deadline ?? Infinity;
  }

  listen(config: ServerConfig): Acceptor {
    return (this.#acceptor = new Acceptor(this, config));
  }

  connect(
    config: ConnectionConfig,
    socket: DatagramSocket,
    peer: Peer,
    observer: ConnectionObserver,
    now: number,
  ): Connection {
    const ids = { original: randomBytes(FIRST_ID_LENGTH) };
    const connection = new Connection(this, config, { isServer: false, socket, peer, ids, observer }, now);
    this.add(connection);
    try {
      connection.handshake.tls.start();
      connection.handshake.early?.handOver();
    } catch (error) {
      connection.closing.fail(error);
    }
    this.wake(connection);
    return connection;
  }

  handleBatch(socket: DatagramSocket, batch: DatagramBatch, now: number): void {
    for (let index = 0; index < batch.count;) {
      if (batch.lengths[index] < MIN_PACKET_LENGTH) {
        this.drops.count('tooShort');
        index++;
      } else if (isLongHeader(batch.bytes[batch.offsets[index]])) {
        this.#handleLongPacket(socket, batch, index++, now);
      } else {
        index = this.#handleShortPackets(socket, batch, index, now);
      }
    }
  }

  /** ICMP is easy to forge, so it only ends attempts that have had no answer at all. */
  handleDeliveryError(socket: DatagramSocket, { code, peer }: DeliveryError): void {
    if (!(code in UNREACHABLE) || this.#acceptor) return;
    for (const connection of this.#connections) {
      if (connection.handshake.hasHeardFromPeer || connection.socket !== socket) continue;
      if (peer && !isSameAddress(peer, connection.remote)) continue;
      const message = `cannot connect to ${formatAddress(connection.remote)}: ${code} (${UNREACHABLE[code]})`;
      connection.closing.abandon(new QuicError('ERR_QUIC_UNREACHABLE', message));
    }
  }

  handleDrain(): void {
    for (const connection of this.#blocked) this.wake(connection);
    this.#blocked.clear();
  }

  handleTimeout(now: number): void {
    for (let due = this.#timers.earliest; due && due.deadline <= now; due = this.#timers.earliest) {
      this.#timers.set(due, Infinity);
      this.#ready.add(due);
      try {
        if (!due.closed) due.handleTimeout(now);
      } catch (error) {
        due.closing.fail(error);
      }
    }
  }

  /** Sends about one batch. Returns true if there may be more. */
  pollTransmit(now: number): boolean {
    const { outbox } = this;
    for (const connection of this.#ready) {
      this.#ready.delete(connection);
      const startedEmpty = outbox.isEmpty;
      outbox.wasRefused = false;
      try {
        if (connection.pollTransmit(now)) this.#ready.add(connection);
      } catch (error) {
        connection.closing.fail(error);
      }
      const isBlocked = outbox.wasRefused && startedEmpty && outbox.isEmpty;
      if (outbox.wasRefused) (isBlocked ? this.#blocked : this.#ready).add(connection);
      const isBusy = this.#ready.has(connection);
      this.#schedule(connection, !isBlocked, now);
      if (isBusy || outbox.isFull) break;
    }
    outbox.flush();
    return this.#ready.size > 0;
  }

  /** Sends a closed connection's last packet without waiting for its turn. */
  sendClose(connection: Connection, now: number): void {
    this.outbox.flush();
    connection.transmitter.sendBurst(now);
    this.outbox.flush();
  }

  /** Sends what the closed connections still owe, and forgets them all. */
  shutDown(now: number): void {
    while (this.pollTransmit(now));
    for (const connection of this.#connections) this.forget(connection, now);
  }

  // For the acceptor and the connections.

  wake(connection: Connection): void {
    if (connection.heapIndex < 0 || this.#ready.has(connection)) return;
    this.#ready.add(connection);
    this.onWake();
  }

  add(connection: Connection): void {
    this.#connections.add(connection);
    this.#timers.set(connection, Infinity);
  }

  forget(connection: Connection, now: number): void {
    if (!this.#connections.delete(connection)) return;
    this.#timers.delete(connection);
    this.#ready.delete(connection);
    this.#blocked.delete(connection);
    // Its last packet may be among these, and its observer may close the socket.
    this.outbox.flush();
    connection.dispose(now);
  }

  deliver(
    connection: Connection,
    socket: DatagramSocket,
    batch: DatagramBatch,
    index: number,
    id: IssuedId | undefined,
    now: number,
  ): void {
    try {
      connection.receiver.handleDatagram(socket, batch, index, id, now);
    } catch (error) {
      connection.closing.fail(error);
    }
    this.wake(connection);
  }

  /** Sends a packet that belongs to no connection, if there is room. Its cause will come again if not. */
  reply(socket: DatagramSocket, peer: Peer, packet: Uint8Array): void {
    if (this.outbox.isFull) this.outbox.flush();
    const path = { socket, peer, bytesSent: 0 };
    const slot = this.outbox.reserve(path);
    if (slot === NO_SLOT) return;
    socket.sendBuffer.set(packet, slot);
    this.outbox.commit(path, packet.length);
    this.onWake();
  }

  #schedule(connection: Connection, hasSlots: boolean, now: number): void {
    if (connection.heapIndex < 0) return;
    const deadline = connection.pollDeadline(hasSlots, now);
    if (connection.closed && deadline <= now) this.forget(connection, now);
    else this.#timers.set(connection, deadline);
  }

  #handleLongPacket(socket: DatagramSocket, batch: DatagramBatch, index: number, now: number): void {
    const start = batch.offsets[index];
    const end = start + batch.lengths[index];
    // RFC 9000 §10.3: a reset may look like a packet of any form.
    const wasReset = this.router.connectionResetBy(batch.bytes, end);
    if (wasReset) return wasReset.onStatelessReset();
    const header = parseLongHeader(batch.bytes, start, end);
    if (!header) return this.drops.count('malformed');
    const { destinationId } = header;
    const id = destinationId.length === LOCAL_ID_LENGTH ? this.router.find(destinationId, 0) : undefined;
    if (id) return this.deliver(id.connection, socket, batch, index, id, now);
    const worker = destinationId.length === LOCAL_ID_LENGTH ? this.#worker : undefined;
    if (worker?.forward(batch, index, header.type !== LongType.HANDSHAKE)) return;
    if (this.#acceptor) this.#acceptor.handleLongPacket(socket, batch, index, header, now);
    else this.drops.count('unknownConnection');
  }

  /** Takes a run of datagrams for one connection ID together, and returns the index after it. */
  #handleShortPackets(socket: DatagramSocket, batch: DatagramBatch, from: number, now: number): number {
    const { bytes, offsets, lengths } = batch;
    const id = lengths[from] >= MIN_SHORT_PACKET ? this.router.find(bytes, offsets[from] + 1) : undefined;
    if (!id) {
      this.#handleStray(socket, batch, from, now);
      return from + 1;
    }
    const last = Math.min(batch.count, from + MAX_MASK_BATCH);
    let to = from + 1;
    while (
      to < last &&
      lengths[to] >= MIN_SHORT_PACKET &&
      !isLongHeader(bytes[offsets[to]]) &&
      matches(id, bytes, offsets[to] + 1)
    )
      to++;

    const { connection } = id;
    try {
      connection.receiver.handleShortPackets(socket, batch, from, to, id, now);
    } catch (error) {
      connection.closing.fail(error);
    }
    if (this.#worker && id.listedAt !== connection.paths.active.peer) this.#list(id, this.#worker);
    this.wake(connection);
    return to;
  }

  /** A NAT can move a client that keeps its ID, and a reset has to follow it. */
  #list(route: Route, worker: WorkerPort): void {
    if (this.router.find(route.id, 0) !== route) return;
    route.onWithdrawn?.();
    route.listedAt = route.connection.paths.active.peer;
    route.onWithdrawn = worker.onIdUsed(route.id, route.listedAt);
  }

  #handleStray(socket: DatagramSocket, batch: DatagramBatch, index: number, now: number): void {
    const length = batch.lengths[index];
    const wasReset = this.router.connectionResetBy(batch.bytes, batch.offsets[index] + length);
    if (wasReset) return wasReset.onStatelessReset();
    // A short packet for a live connection must never draw that connection's reset token.
    if (length < MIN_SHORT_PACKET) return this.drops.count('tooShort');
    if (this.#worker?.forward(batch, index)) return;
    this.drops.count('unknownConnection');
    this.#acceptor?.handleStrayShortPacket(socket, batch, index, now);
  }
}
