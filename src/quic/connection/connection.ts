import type { X509Certificate } from 'node:crypto';
import { warnOfUnknownOptions } from '../../common/known-options.ts';
import type { DatagramSocket, Peer, SocketAddress } from '../../socket/contract.ts';
import type { ConnectionStats, EarlyDataStatus, QuicConnection, QuicStream } from '../api.ts';
import type { CipherSuiteName, CryptoProvider } from '../../crypto/provider.ts';
import { Drops } from '../trace/drops.ts';
import { callLastHandler, checkErrorCode, QuicError } from '../errors.ts';
import type { TransportSettings } from '../options.ts';
import { AckRequests } from '../recovery/ack-requests.ts';
import { Recovery } from '../recovery/recovery.ts';
import { Streams } from '../streams/streams.ts';
import type { TlsSessionFactory } from '../../tls/handshake.ts';
import { APPLICATION, type GroupName, HANDSHAKE, INITIAL } from '../../tls/session.ts';
import type { Tracer, TracerFactory } from '../trace/tracer.ts';
import { Closing } from './closing.ts';
import { type IdRouter, LocalIds, RemoteIds } from './connection-ids.ts';
import { ControlQueue } from './control-queue.ts';
import { Datagrams } from './datagrams.ts';
import { Handshake, type HandshakeIds } from './handshake.ts';
import { IdleTimer } from './idle-timer.ts';
import type { Outbox } from './outbox.ts';
import { PacketSpace } from './packet-space.ts';
import { formatAddress, Path } from './path.ts';
import { Paths } from './paths.ts';
import { Receiver } from './receiver.ts';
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

/** What a connection shares with the others on its socket. */
export interface ConnectionHost {
  readonly router: IdRouter;
  readonly outbox: Outbox;
  readonly drops: Drops;
  /** Asks for a call of `pollTransmit`. */
  wake(connection: Connection): void;
}

export interface ConnectionConfig {
  readonly settings: TransportSettings;
  readonly provider: CryptoProvider;
  readonly tls: TlsSessionFactory;
  readonly trace?: TracerFactory;
  /** A client may try other addresses of the same name beside this one. */
  readonly hasRivals?: boolean;
}

export interface ConnectionOrigin {
  readonly isServer: boolean;
  readonly socket: DatagramSocket;
  readonly peer: Peer;
  readonly ids: HandshakeIds;
  readonly observer: ConnectionObserver;
  /** A token has shown that the client can be reached at its address. */
  readonly isProven?: boolean;
}

const unheard = (): void => {};

/** Coordinates the parts of a connection, which own its state. It does no I/O and reads no clock. */
export class Connection implements QuicConnection {
  readonly isServer: boolean;
  readonly hasRivals: boolean;
  readonly settings: TransportSettings;
  readonly provider: CryptoProvider;
  readonly observer: ConnectionObserver;
  readonly router: IdRouter;
  readonly tracer: Tracer | undefined;
  readonly drops: Drops;
  /** Asks for a call of `pollTransmit`. */
  readonly wake: () => void;

  readonly spaces: readonly PacketSpace[];
  readonly recovery: Recovery;
  readonly control: ControlQueue;
  readonly ackRequests: AckRequests;
  readonly streams: Streams;
  readonly datagrams: Datagrams;
  readonly localIds: LocalIds;
  readonly remoteIds: RemoteIds;
  readonly paths: Paths;
  readonly idle: IdleTimer;
  readonly closing: Closing;
  readonly handshake: Handshake;
  readonly receiver: Receiver;
  readonly transmitter: Transmitter;

  /** For the endpoint's timer heap. */
  deadline = Infinity;
  heapIndex = -1;

  onHandshakeComplete = unheard;
  #onClose: QuicConnection['onClose'] = unheard;
  #owesClose = false;

  constructor(endpoint: ConnectionHost, config: ConnectionConfig, origin: ConnectionOrigin, now: number) {
    const { isServer, ids } = origin;
    this.isServer = isServer;
    this.hasRivals = config.hasRivals ?? false;
    this.settings = config.settings;
    this.provider = config.provider;
    this.observer = origin.observer;
    this.router = endpoint.router;
    this.tracer = config.trace?.(isServer ? 'server' : 'client', ids.original, now);
    this.drops = new Drops(endpoint.drops);
    this.wake = () => endpoint.wake(this);

    this.spaces = ([INITIAL, HANDSHAKE, APPLICATION] as const).map(
      (level) => new PacketSpace(level, (data) => this.handshake.tls.handleData(level, data)),
    );
    this.recovery = new Recovery(this.spaces, isServer, this.settings.congestion, this.tracer);
    this.control = new ControlQueue(this.wake);
    this.ackRequests = new AckRequests(this.recovery, this.control);
    this.streams = new Streams(this);
    this.datagrams = new Datagrams(this);
    this.localIds = new LocalIds(this, this.router);
    this.remoteIds = new RemoteIds(this, this.router, ids.peer ?? ids.original);
    const isProven = origin.isProven ?? !isServer;
    this.paths = new Paths(this, new Path(origin.socket, origin.peer, this.remoteIds.first, isProven));
    this.idle = new IdleTimer(this.settings.idleTimeoutMs, this.recovery, now);
    this.closing = new Closing(this);
    this.handshake = new Handshake(this, ids, config.tls, now);
    this.receiver = new Receiver(this);
    this.transmitter = new Transmitter(this, endpoint.outbox);
  }

  // What the application sees.

  get alpn(): string {
    return this.handshake.tls.alpn!;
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
    return this.streams.handler;
  }

  set onStream(handler: QuicConnection['onStream']) {
    this.streams.handler = handler;
    if (this.closed) this.streams.announceWaiting();
    else this.wake();
  }

  get onDatagram(): QuicConnection['onDatagram'] {
    return this.datagrams.handler;
  }

  set onDatagram(handler: QuicConnection['onDatagram']) {
    this.datagrams.handler = handler;
    if (this.closed) callLastHandler(() => this.datagrams.deliverWaiting());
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

  get onStreamsAvailable(): () => void {
    return this.streams.onAvailable;
  }

  set onStreamsAvailable(handler: () => void) {
    this.streams.onAvailable = handler;
  }

  get keepAlive(): boolean {
    return this.idle.keepAlive;
  }

  set keepAlive(wanted: boolean) {
    this.idle.keepAlive = wanted;
    this.wake();
  }

  openStream(options?: { unidirectional?: boolean }): QuicStream {
    warnOfUnknownOptions('openStream', options, { unidirectional: true });
    this.#expectOpen('open a stream');
    return this.streams.open(!options?.unidirectional);
  }

  sendDatagram(data: Uint8Array): boolean {
    this.#expectOpen('send a datagram');
    return this.datagrams.send(data);
  }

  updateKeys(): void {
    this.transmitter.wantsKeyUpdate = true;
    this.wake();
  }

  migrate(local: { address?: string; port?: number } = {}): Promise<void> {
    warnOfUnknownOptions('migrate', local, { address: true, port: true });
    const refusal = 'cannot migrate: only a client with a socket of its own can';
    return (
      this.observer.migrate?.(this, local) ?? Promise.reject(new QuicError('ERR_QUIC_MIGRATION', refusal))
    );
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
      bytesRetransmitted: this.streams.scheduler.bytesResent,
      probeTimeouts: recovery.probeTimeouts,
      keyUpdates: this.spaces[APPLICATION].keys?.updates ?? 0,
      smoothedRttMs: recovery.rtt.smoothed,
      congestion: this.settings.congestion,
      congestionWindow: Math.floor(recovery.congestion.window),
      pathMtu: recovery.mtu.size,
      ecn: recovery.ecn.state,
      ecnPacketsSent: recovery.ecn.packetsMarked,
      ecnMarksReported: recovery.ecn.reported.ce,
      ecnMarksReceived: this.spaces.reduce((sum, { received }) => sum + received.ecn.ce, 0),
      drops: { ...this.drops.counts },
    };
  }

  // What its parts call.

  handleEarly(): void {
    this.observer.onEarly?.(this);
  }

  handleEstablished(): void {
    this.observer.onEstablished(this);
    if (this.handshake.early?.isHandedOver) this.onHandshakeComplete();
  }

  handleClosed(error: Error | undefined, byUs: boolean): void {
    this.wake();
    callLastHandler(() => this.observer.onClosing?.(this));
    if (byUs) this.datagrams.discardWaiting();
    this.paths.abort();
    this.streams.abort(
      () => error ?? new QuicError('ERR_QUIC_CLOSED', 'the connection closed before the stream'),
      byUs,
    );
    callLastHandler(() => this.datagrams.deliverWaiting());
    this.#owesClose = true;
    this.#reportClose();
    callLastHandler(() => this.observer.onClosed(this, error));
  }

  // What the endpoint calls. Whatever these throw, it gives to `closing.fail`.

  /** Sends one burst. Returns true if there may be more. */
  pollTransmit(now: number): boolean {
    if (!this.closed) {
      this.streams.announceWaiting();
      this.datagrams.deliverWaiting();
      this.paths.startMoveIfReady(now);
    }
    const hasMore = this.transmitter.sendBurst(now);
    this.streams.scheduler.notifyDrained();
    return hasMore;
  }

  /** When `handleTimeout` is next due. Without `hasSlots`, the socket's drain is what sending waits for. */
  pollDeadline(hasSlots: boolean, now: number): number {
    if (this.closed) return this.closing.forgetAt(now);
    const { recovery, idle, spaces } = this;
    const oneRtt = spaces[APPLICATION];
    const deadline = Math.min(
      this.handshake.deadline,
      idle.expiresAt,
      this.paths.giveUpAt,
      recovery.deadline(this.#hasAllowance()),
      oneRtt.keys?.previousExpiresAt ?? Infinity,
      this.transmitter.wantsPing ? Infinity : idle.pingAt(this.streams.isBlocked),
    );
    if (!hasSlots) return deadline;
    const sendAt = this.#hasAllowance()
      ? Math.min(recovery.pacingDeadline, oneRtt.received.ackDeadline)
      : Infinity;
    return Math.min(deadline, sendAt, this.paths.deadline);
  }

  handleTimeout(now: number): void {
    const { recovery, idle, handshake } = this;
    if (now >= Math.min(handshake.deadline, idle.expiresAt))
      return this.closing.abandon(this.#timeoutError());
    if (now >= recovery.deadline(this.#hasAllowance())) recovery.handleTimeout(now);
    if (now >= idle.pingAt(this.streams.isBlocked)) {
      this.streams.scheduler.repeatBlocked();
      this.transmitter.wantsPing = true;
    }
    const { keys } = this.spaces[APPLICATION];
    if (keys && now >= keys.previousExpiresAt) keys.discardPrevious();
    this.paths.handleTimeout(now);
  }

  onStatelessReset(): void {
    this.closing.abandon(
      new QuicError('ERR_QUIC_STATELESS_RESET', 'the peer no longer knows this connection'),
    );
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
    if (!this.#owesClose || this.#onClose === unheard) return;
    this.#owesClose = false;
    callLastHandler(() => this.#onClose(this.closing.error));
  }

  #hasAllowance(): boolean {
    return this.paths.active.allowance >= this.recovery.mtu.size;
  }

  #timeoutError(): QuicError {
    const peer = formatAddress(this.remote);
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
