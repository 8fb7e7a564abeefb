import { AsyncResource } from 'node:async_hooks';
import type { X509Certificate } from 'node:crypto';
import { warnOfUnknownOptions } from '../../common/known-options.ts';
import type { Platform } from '../../common/platform.ts';
import { formatAddress, ignore } from '../../common/runtime.ts';
import { VERSION_2 } from '../../crypto/keys.ts';
import type { CipherSuiteName, CryptoProvider } from '../../crypto/provider.ts';
import type { DatagramBatch, DatagramSocket, Peer, SocketAddress } from '../../socket/contract.ts';
import type { TlsSessionFactory } from '../../tls/handshake.ts';
import { APPLICATION, type GroupName, HANDSHAKE, INITIAL } from '../../tls/session.ts';
import type { ConnectionStats, EarlyDataStatus, QuicConnection, QuicStream } from '../api.ts';
import { checkErrorCode, QuicError } from '../errors.ts';
import type { TransportSettings } from '../options.ts';
import type { Qlog, QlogFactory } from '../qlog.ts';
import { AckRequests } from '../recovery/ack-frequency.ts';
import { Recovery } from '../recovery/recovery.ts';
import { Scope } from '../scope.ts';
import { Streams } from '../streams/streams.ts';
import { Closing } from './closing.ts';
import { LocalIds, RemoteIds } from './connection-ids.ts';
import { ControlQueue } from './control-queue.ts';
import { Datagrams } from './datagrams.ts';
import { Handshake, type HandshakeIds } from './handshake.ts';
import type { IdTable, IssuedId } from './id-table.ts';
import { PacketSpace } from './packet-space.ts';
import { migrationError, Path, Paths } from './paths.ts';
import { PacketReceiver } from './receiver.ts';
import { Drops, type Outbox, type Shared } from './shared.ts';
import { IdleTimer, Timer, Timers } from './timers.ts';
import { Transmitter } from './transmitter.ts';

/** Whoever made a connection: told of its life, and asked for what needs the operating system. */
export interface ConnectionObserver {
  /** It can be used, for early data, though `onEstablished` is still to come. */
  onEarly?(connection: Connection): void;
  onEstablished(connection: Connection): void;
  /** It has closed, and no handler knows yet. */
  onClosing?(connection: Connection): void;
  onClosed(connection: Connection, error: Error | undefined): void;
  /** Its state is gone, and it will send nothing more. */
  onForgotten(connection: Connection): void;
  migrate?(connection: Connection, local: { address?: string; port?: number }): Promise<void>;
  setReferenced?(isReferenced: boolean): void;
}

export interface ConnectionConfig {
  readonly settings: TransportSettings;
  readonly provider: CryptoProvider;
  readonly tls: TlsSessionFactory;
  readonly trace?: QlogFactory;
  /** A client may try other addresses of the same name beside this one. */
  readonly racesOtherAddresses?: boolean;
}

export interface ConnectionOrigin {
  readonly isServer: boolean;
  readonly socket: DatagramSocket;
  readonly peer: Peer;
  readonly ids: HandshakeIds;
  readonly observer: ConnectionObserver;
  /** A token has shown that the client can be reached at its address. */
  readonly isProven?: boolean;
  /** Of the first packet, which a server has been sent. */
  readonly version?: number;
}

/** For a server whose layer above gives each request an async context: its streams then get none of their own. */
export function shareConnectionContext(connection: QuicConnection): void {
  if (connection instanceof Connection) connection.streams.shareContext();
}

export const qlogOf = (connection: QuicConnection): Qlog | undefined =>
  connection instanceof Connection ? connection.tracer : undefined;

/** Coordinates the parts of a connection, which own its state. It does no I/O and reads no clock. */
export class Connection implements QuicConnection {
  readonly isServer: boolean;
  readonly racesOtherAddresses: boolean;
  readonly settings: TransportSettings;
  readonly provider: CryptoProvider;
  readonly observer: ConnectionObserver;
  readonly idTable: IdTable;
  readonly outbox: Outbox;
  readonly platform: Platform;
  readonly tracer: Qlog | undefined;
  readonly drops: Drops;
  /** Asks for a call of `pollTransmit`. */
  readonly wake: () => void;

  readonly timers = new Timers();
  /** Calls the application's handlers. */
  readonly scope: Scope;
  readonly spaces: readonly PacketSpace[];
  readonly recovery: Recovery;
  readonly control: ControlQueue;
  readonly ackRequests: AckRequests;
  /** Absent until the handshake is done or early data begins, so a half-open connection costs less. */
  streamsIfAny: Streams | undefined;
  readonly datagrams: Datagrams;
  readonly localIds: LocalIds;
  readonly remoteIds: RemoteIds;
  readonly paths: Paths;
  readonly idle: IdleTimer;
  readonly closing: Closing;
  readonly handshake: Handshake;
  readonly receiver: PacketReceiver;
  readonly transmitter: Transmitter;

  /** For the endpoint's timer heap. */
  deadline = Infinity;
  heapIndex = -1;

  onHandshakeComplete = ignore;
  onStreamsAvailable = ignore;
  #onStream: QuicConnection['onStream'];
  #onDatagram: QuicConnection['onDatagram'];
  #onClose: QuicConnection['onClose'] = ignore;
  #keepAlive = false;
  readonly #context = new AsyncResource('RingstackConnection');
  #owesClose = false;

  constructor(endpoint: Shared, config: ConnectionConfig, origin: ConnectionOrigin, now: number) {
    const { isServer, ids } = origin;
    this.isServer = isServer;
    this.racesOtherAddresses = config.racesOtherAddresses ?? false;
    this.settings = config.settings;
    this.provider = config.provider;
    this.observer = origin.observer;
    this.idTable = endpoint.ids;
    this.outbox = endpoint.outbox;
    this.platform = endpoint.platform;
    this.tracer = config.trace?.(isServer ? 'server' : 'client', ids.original, now);
    this.drops = new Drops(endpoint.drops);
    this.wake = () => endpoint.wake(this);

    this.closing = new Closing(this);
    this.scope = new Scope(this.closing.failInternally, this.#context);
    this.spaces = ([INITIAL, HANDSHAKE, APPLICATION] as const).map(
      (level) => new PacketSpace(level, (data) => this.handshake.tls.handleData(level, data)),
    );
    this.recovery = new Recovery(
      this.spaces,
      isServer,
      this.settings.congestion,
      this.platform,
      this.tracer,
      this.wake,
    );
    this.control = new ControlQueue(this.wake);
    this.ackRequests = new AckRequests(this.recovery, this.control);
    this.datagrams = new Datagrams(this);
    this.localIds = new LocalIds(this);
    this.remoteIds = new RemoteIds(this, ids.peer ?? ids.original);
    const isProven = origin.isProven ?? !isServer;
    this.paths = new Paths(this, new Path(origin.socket, origin.peer, this.remoteIds.first, isProven));
    this.idle = new IdleTimer(this, now);
    this.handshake = new Handshake(this, origin, config.tls, now);
    this.receiver = new PacketReceiver(this);
    this.transmitter = new Transmitter(this);
  }

  // What the application sees.

  get alpn(): string {
    return this.handshake.tls.alpn!;
  }

  get quicVersion(): 1 | 2 {
    return this.handshake.versions.negotiated === VERSION_2 ? 2 : 1;
  }

  get serverName(): string | undefined {
    return this.handshake.tls.serverName;
  }

  get cipherSuite(): CipherSuiteName {
    return this.handshake.tls.cipherSuite!;
  }

  get resumed(): boolean {
    return this.handshake.tls.resumed;
  }

  get earlyData(): EarlyDataStatus {
    return this.handshake.early?.status ?? 'none';
  }

  get handshakeComplete(): boolean {
    return this.handshake.isEstablished;
  }

  get peerCertificates(): readonly X509Certificate[] {
    return this.handshake.tls.peerCertificates;
  }

  get authorized(): boolean {
    return this.handshake.tls.authorized;
  }

  get group(): GroupName | undefined {
    return this.handshake.tls.group;
  }

  get socket(): DatagramSocket {
    return this.paths.active.socket;
  }

  get remote(): SocketAddress {
    const { address, port, family } = this.paths.active.peer;
    return { address, port, family };
  }

  get closed(): boolean {
    return this.closing.isClosed;
  }

  get maxDatagramSize(): number {
    return this.datagrams.maxSize;
  }

  get onStream(): QuicConnection['onStream'] {
    return this.#onStream;
  }

  set onStream(handler: QuicConnection['onStream']) {
    this.#onStream = handler;
    if (this.closed) this.scope.call(() => this.streams.announceWaiting(), undefined);
    else this.wake();
  }

  get onDatagram(): QuicConnection['onDatagram'] {
    return this.#onDatagram;
  }

  set onDatagram(handler: QuicConnection['onDatagram']) {
    this.#onDatagram = handler;
    if (this.closed) this.datagrams.deliverWaiting();
    else this.wake();
  }

  get onClose(): QuicConnection['onClose'] {
    return this.#onClose;
  }

  set onClose(handler: QuicConnection['onClose']) {
    this.#onClose = handler;
    this.#reportClose();
  }

  get availableStreams(): number {
    return this.streams.available;
  }

  get keepAlive(): boolean {
    return this.#keepAlive;
  }

  set keepAlive(wanted: boolean) {
    this.#keepAlive = wanted;
    this.wake();
  }

  openStream(options?: { unidirectional?: boolean }): QuicStream {
    if (options) warnOfUnknownOptions('openStream', options, { unidirectional: true });
    this.#expectOpen('open a stream');
    return this.streams.open(!options?.unidirectional);
  }

  sendDatagram(data: Uint8Array): boolean {
    this.#expectOpen('send a datagram');
    return this.datagrams.send(data);
  }

  updateKeys(): void {
    this.transmitter.requestKeyUpdate();
    this.wake();
  }

  migrate(local: { address?: string; port?: number } = {}): Promise<void> {
    warnOfUnknownOptions('migrate', local, { address: true, port: true });
    const reason = 'only a client with a socket of its own can';
    return this.observer.migrate?.(this, local) ?? Promise.reject(migrationError(reason));
  }

  close(errorCode = 0, reason = ''): void {
    this.closing.closeByApplication(checkErrorCode(errorCode), reason);
  }

  ref(): void {
    if (!this.closed) this.observer.setReferenced?.(true);
  }

  unref(): void {
    this.observer.setReferenced?.(false);
  }

  stats(): ConnectionStats {
    const { recovery } = this;
    return {
      packetsSent: this.transmitter.packetsSent,
      packetsReceived: this.receiver.packetsReceived,
      packetsLost: recovery.packetsLost,
      spuriousLosses: recovery.spuriousLosses,
      acksSent: this.spaces.reduce((sum, { received }) => sum + received.acksSent, 0),
      bytesRetransmitted: this.bytesRetransmitted,
      probeTimeouts: recovery.probeTimeouts,
      keyUpdates: this.spaces[APPLICATION].keys?.updates ?? 0,
      smoothedRttMs: recovery.rtt.smoothed,
      congestion: typeof this.settings.congestion === 'string' ? this.settings.congestion : 'custom',
      congestionWindow: Math.floor(recovery.congestion.window),
      pathMtu: recovery.mtu.size,
      ecn: recovery.ecn.state,
      ecnPacketsSent: recovery.ecn.packetsMarked,
      ecnMarksReported: recovery.ecn.reported.ce,
      ecnMarksReceived: this.spaces.reduce((sum, { received }) => sum + received.ecn.ce, 0),
      drops: { ...this.drops.counts },
    };
  }

  // What its parts and the endpoint call.

  get streams(): Streams {
    return this.streamsIfAny ?? this.startStreams();
  }

  /** Call before the application is given the connection, so that `onStreamsAvailable` tells only of later changes. */
  startStreams(): Streams {
    if (this.streamsIfAny) return this.streamsIfAny;
    const { isServer, settings, control, recovery, closing, handshake } = this;
    this.streamsIfAny = new Streams(this, isServer, settings, control, recovery, closing.failInternally);
    this.streamsIfAny.applyPeerParameters(handshake.peerParameters);
    return this.streamsIfAny;
  }

  get bytesRetransmitted(): number {
    return this.streamsIfAny?.scheduler.bytesResent ?? 0;
  }

  /** Runs `step` in the connection's async context. Whatever it throws closes the connection. */
  run(step: () => void): void {
    try {
      this.#context.runInAsyncScope(step);
    } catch (error) {
      this.closing.fail(error);
    }
  }

  /** Called once. `byUs` is false if the peer, or its silence, ended the connection. */
  handleClosed(error: Error | undefined, byUs: boolean): void {
    this.timers.stopAll();
    this.wake();
    this.scope.call(() => this.observer.onClosing?.(this), undefined);
    if (byUs) this.datagrams.discardWaiting();
    this.paths.abort();
    this.scope.call(() => this.streamsIfAny?.abort(error, byUs), undefined);
    this.datagrams.deliverWaiting();
    this.#owesClose = true;
    this.#reportClose();
    this.observer.onClosed(this, error);
  }

  /** `id` is absent if the datagram came to the ID that the client made up. */
  handleDatagram(
    socket: DatagramSocket,
    batch: DatagramBatch,
    index: number,
    id: IssuedId | undefined,
    now: number,
  ): void {
    this.run(() => this.receiver.handleDatagram(socket, batch, index, id, now));
    this.wake();
  }

  handleShortPackets(
    socket: DatagramSocket,
    batch: DatagramBatch,
    from: number,
    to: number,
    id: IssuedId,
    now: number,
  ): void {
    this.run(() => this.receiver.handleShortPackets(socket, batch, from, to, id, now));
    this.wake();
  }

  /** Sends one burst, after which `timers.next` is current. Returns true if there may be more. */
  pollTransmit(now: number): boolean {
    let hasMore = false;
    this.run(() => {
      if (!this.closed) {
        this.streamsIfAny?.announceWaiting();
        this.datagrams.deliverWaiting();
        this.paths.startMoveIfReady(now);
      }
      hasMore = this.transmitter.sendBurst(now);
      this.streamsIfAny?.scheduler.notifyDrained();
    });
    // Here no packet is in hand. The keys' memory can serve the next connection while this one lingers.
    if (this.closing.isDraining) for (const { keys } of this.spaces) keys?.dispose();
    this.#armTimers(now);
    return hasMore;
  }

  /** A call of `pollTransmit` must follow. */
  handleTimeout(now: number): void {
    const { timers } = this;
    // Packets may have come since the last burst.
    this.#armTimers(now);
    if (timers.expire(Timer.HANDSHAKE, now) || timers.expire(Timer.IDLE, now))
      return this.closing.abandon(this.#timeoutError());
    if (timers.expire(Timer.LOSS, now)) this.recovery.handleTimeout(now);
    if (timers.expire(Timer.KEEP_ALIVE, now)) {
      this.streamsIfAny?.scheduler.repeatBlocked();
      this.transmitter.requestPing();
    }
    if (timers.expire(Timer.KEY_DISCARD, now)) this.spaces[APPLICATION].keys!.discardPrevious();
    if (timers.expire(Timer.PATH, now)) this.paths.handleTimeout(now);
  }

  onStatelessReset(): void {
    const message = 'the peer no longer knows this connection';
    this.closing.abandon(new QuicError('ERR_QUIC_STATELESS_RESET', message));
  }

  dispose(now: number): void {
    this.localIds.dispose();
    this.remoteIds.dispose();
    for (const space of this.spaces) space.discard();
    this.handshake.early?.discardKeys();
    this.tracer?.closed(this.closing.error, now);
    this.observer.onForgotten(this);
  }

  #reportClose(): void {
    if (!this.#owesClose || this.#onClose === ignore) return;
    this.#owesClose = false;
    this.scope.call(this.#onClose, this, this.closing.error);
  }

  /** The timers that nearly every packet moves. They are set once for a burst, and not for each packet. */
  #armTimers(now: number): void {
    if (this.closed) return this.closing.armTimer(now);
    const { timers, recovery, paths } = this;
    this.idle.armTimers();
    timers.set(Timer.LOSS, recovery.deadline(paths.active.allowance >= recovery.mtu.size));
    timers.set(Timer.PATH, paths.giveUpAt);
    timers.set(Timer.SEND, this.transmitter.deadline);
  }

  #timeoutError(): QuicError {
    const peer = formatAddress(this.remote.address, this.remote.port);
    if (this.handshake.isEstablished) {
      return new QuicError(
        'ERR_QUIC_IDLE_TIMEOUT',
        `nothing has come from ${peer} for ${this.idle.timeout} ms`,
      );
    }
    const symptom = this.handshake.hasHeardFromPeer ? 'did not finish the handshake' : 'did not answer';
    const waited = Math.min(this.settings.handshakeTimeoutMs, this.idle.timeout);
    return new QuicError(
      'ERR_QUIC_HANDSHAKE_TIMEOUT',
      `${peer} ${symptom} within ${waited} ms. Check that a QUIC server runs there, and that UDP is not blocked.`,
    );
  }

  #expectOpen(action: string): void {
    if (this.closed) throw new QuicError('ERR_QUIC_CLOSED', `cannot ${action}: the connection has closed`);
  }
}
