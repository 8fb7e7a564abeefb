import type { Platform } from '../../common/platform.ts';
import { formatAddress, ignore } from '../../common/runtime.ts';
import {
  type DatagramBatch,
  type DatagramSocket,
  type DeliveryError,
  NO_SLOT,
  type Peer,
} from '../../socket/contract.ts';
import {
  Connection,
  type ConnectionConfig,
  type ConnectionObserver,
  type ConnectionOrigin,
} from '../connection/connection.ts';
import { type IdOptions, IdTable, type IssuedId, matches } from '../connection/id-table.ts';
import { isSameAddress } from '../connection/paths.ts';
import { MIN_SHORT_PACKET } from '../connection/receiver.ts';
import { Drops, Outbox, type Shared } from '../connection/shared.ts';
import { QuicError } from '../errors.ts';
import type { WorkerPort } from '../fleet/worker-port.ts';
import {
  FIRST_ID_LENGTH,
  isLongHeader,
  LOCAL_ID_LENGTH,
  LongType,
  MAX_MASK_BATCH,
  parseLongHeader,
} from '../wire/header.ts';
import { Acceptor, type ServerConfig } from './acceptor.ts';
import { TimerHeap } from './timer-heap.ts';

/** RFC 9000 §10.3: the shortest Stateless Reset. Nothing else that can be for us is shorter. */
const MIN_PACKET_LENGTH = 21;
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
export class Endpoint implements Shared {
  readonly ids: IdTable;
  readonly outbox = new Outbox();
  readonly drops = new Drops();
  readonly platform: Platform;
  /** Asks for a call of `pollTransmit`, soon but not from inside this one. */
  onWake = ignore;

  #acceptor: Acceptor | undefined;
  readonly #worker: WorkerPort | undefined;
  readonly #connections = new Set<Connection>();
  readonly #timers = new TimerHeap<Connection>();
  /** Connections that may have something to send, in turn, and those that found the socket full. */
  readonly #ready = new Set<Connection>();
  readonly #blocked = new Set<Connection>();

  constructor(platform: Platform, idOptions?: IdOptions, worker?: WorkerPort) {
    this.platform = platform;
    this.ids = new IdTable(platform, idOptions, worker);
    this.#worker = worker;
  }

  get deadline(): number {
    return this.#timers.earliest?.deadline ?? Infinity;
  }

  hasOpenConnections(): boolean {
    return [...this.#connections].some(({ closed }) => !closed);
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
    const ids = { original: this.platform.randomBytes(FIRST_ID_LENGTH) };
    const connection = this.open(config, { isServer: false, socket, peer, ids, observer }, now);
    connection.run(() => {
      connection.handshake.tls.start();
      connection.handshake.early?.handOver();
    });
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
      const { address, port } = connection.remote;
      const message = `cannot connect to ${formatAddress(address, port)}: ${code} (${UNREACHABLE[code]})`;
      connection.closing.abandon(new QuicError('ERR_QUIC_UNREACHABLE', message));
    }
  }

  handleDrain(): void {
    for (const connection of this.#blocked) this.wake(connection);
    this.#blocked.clear();
  }

  handleTimeout(now: number): void {
    while (this.deadline <= now) {
      const connection = this.#timers.earliest!;
      this.#timers.set(connection, Infinity);
      this.#ready.add(connection);
      connection.run(() => connection.handleTimeout(now));
    }
  }

  /** Sends about one batch. Returns true if there may be more. */
  pollTransmit(now: number): boolean {
    const { outbox } = this;
    for (const connection of this.#ready) {
      this.#ready.delete(connection);
      outbox.startTurn();
      if (connection.pollTransmit(now)) this.#ready.add(connection);
      if (outbox.wasRefused) (outbox.isBlocked ? this.#blocked : this.#ready).add(connection);
      const isBusy = this.#ready.has(connection);
      this.#schedule(connection, now);
      if (isBusy || outbox.isFull) break;
    }
    outbox.flush();
    return this.#ready.size > 0;
  }

  /** Sends a connection's flight without waiting for its turn, which it still gets. */
  sendFlight(connection: Connection, now: number): void {
    if (!this.#ready.has(connection)) return;
    this.outbox.flush();
    this.outbox.startTurn();
    connection.pollTransmit(now);
    this.outbox.flush();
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

  open(config: ConnectionConfig, origin: ConnectionOrigin, now: number): Connection {
    const connection = new Connection(this, config, origin, now);
    this.#connections.add(connection);
    this.#timers.set(connection, Infinity);
    return connection;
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

  /** Sends a packet that belongs to no connection, if there is room. Its cause will come again if not. */
  reply(socket: DatagramSocket, peer: Peer, packet: Uint8Array): void {
    if (this.outbox.isFull) this.outbox.flush();
    const slot = this.outbox.reserve(socket, peer);
    if (slot === NO_SLOT) return;
    socket.sendBuffer.set(packet, slot);
    this.outbox.commit(socket, packet.length);
    this.onWake();
  }

  #schedule(connection: Connection, now: number): void {
    if (connection.heapIndex < 0) return;
    const deadline = connection.timers.next;
    if (connection.closed && deadline <= now) this.forget(connection, now);
    else this.#timers.set(connection, deadline);
  }

  #handleLongPacket(socket: DatagramSocket, batch: DatagramBatch, index: number, now: number): void {
    const start = batch.offsets[index];
    const end = start + batch.lengths[index];
    // RFC 9000 §10.3: a reset may look like a packet of any form.
    const wasReset = this.ids.connectionResetBy(batch.bytes, end);
    if (wasReset) return wasReset.onStatelessReset();
    const header = parseLongHeader(batch.bytes, start, end);
    if (!header) return this.drops.count('malformed');
    const { destinationId } = header;
    const id = destinationId.length === LOCAL_ID_LENGTH ? this.ids.find(destinationId, 0) : undefined;
    if (id) return id.connection.handleDatagram(socket, batch, index, id, now);
    const worker = destinationId.length === LOCAL_ID_LENGTH ? this.#worker : undefined;
    if (worker?.forward(batch, index, header.type !== LongType.HANDSHAKE)) return;
    if (this.#acceptor) this.#acceptor.handleLongPacket(socket, batch, index, header, now);
    else this.drops.count('unknownConnection');
  }

  /** Takes a run of datagrams for one connection ID together, and returns the index after it. */
  #handleShortPackets(socket: DatagramSocket, batch: DatagramBatch, from: number, now: number): number {
    const { bytes, offsets, lengths } = batch;
    const id = lengths[from] >= MIN_SHORT_PACKET ? this.ids.find(bytes, offsets[from] + 1) : undefined;
    if (!id) {
      this.#handleUnknownId(socket, batch, from, now);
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
    connection.handleShortPackets(socket, batch, from, to, id, now);
    if (this.#worker && id.listedAt !== connection.paths.active.peer) this.#list(id, this.#worker);
    return to;
  }

  /** A NAT can move a client that keeps its ID, and a reset has to follow it. */
  #list(route: IssuedId, worker: WorkerPort): void {
    if (this.ids.find(route.id, 0) !== route) return;
    route.onWithdrawn?.();
    route.listedAt = route.connection.paths.active.peer;
    route.onWithdrawn = worker.onIdUsed(route.id, route.listedAt);
  }

  #handleUnknownId(socket: DatagramSocket, batch: DatagramBatch, index: number, now: number): void {
    const length = batch.lengths[index];
    const wasReset = this.ids.connectionResetBy(batch.bytes, batch.offsets[index] + length);
    if (wasReset) return wasReset.onStatelessReset();
    // A short packet for a live connection must never draw that connection's reset token.
    if (length < MIN_SHORT_PACKET) return this.drops.count('tooShort');
    if (this.#worker?.forward(batch, index)) return;
    this.drops.count('unknownConnection');
    this.#acceptor?.handleUnknownShortPacket(socket, batch, index, now);
  }
}
