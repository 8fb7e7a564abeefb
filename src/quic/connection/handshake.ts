import { EMPTY, equalBytes } from '../../common/bytes.ts';
import { retryIntegrityTag } from '../../crypto/keys.ts';
import { type CipherSuiteName, TAG_LENGTH } from '../../crypto/provider.ts';
import type { TlsSession, TlsSessionFactory } from '../../tls/handshake.ts';
import { APPLICATION, HANDSHAKE, INITIAL, type Level, type TlsTransport } from '../../tls/session.ts';
import { QuicError, violation } from '../errors.ts';
import { MIN_ACK_DELAY } from '../recovery/ack-frequency.ts';
import { ReceiveBudget } from '../streams/receive-window.ts';
import { HANDSHAKE_DONE, writeFrame } from '../wire/frames.ts';
import { FIRST_ID_LENGTH, type LongHeader, readVersions, versionName } from '../wire/header.ts';
import { ACTIVE_CONNECTION_IDS, MAX_TOKEN_LENGTH } from '../wire/limits.ts';
import {
  decodeParameters,
  DEFAULT_PARAMETERS,
  encodeParameters,
  preferredAddressId,
  type TransportParameters,
} from '../wire/transport-parameters.ts';
import type { Connection, ConnectionOrigin } from './connection.ts';
import { MAX_DATAGRAM_FRAME_SIZE } from './datagrams.ts';
import { EarlyData, encodeRemembered } from './early-data.ts';
import { PacketKeys } from './packet-keys.ts';
import { Timer } from './timers.ts';
import { Versions } from './versions.ts';

/** The connection IDs that a handshake must later vouch for (RFC 9000 §7.3). */
export interface HandshakeIds {
  /** The destination of the client's very first Initial. */
  readonly original: Uint8Array;
  /** The source of the server's Retry, if it sent one. */
  readonly retry?: Uint8Array;
  /** The source of the peer's first Initial, once it has been seen. */
  readonly peer?: Uint8Array;
}

/** Carries TLS, and takes a connection from its first packet to a confirmed handshake (RFC 9001 §4). */
export class Handshake implements TlsTransport {
  readonly tls: TlsSession;
  readonly versions: Versions;
  peerParameters = DEFAULT_PARAMETERS;
  early: EarlyData | undefined;
  /** The handshake is complete, and 1-RTT packets flow both ways. */
  isEstablished = false;
  isConfirmed = false;

  readonly #connection: Connection;
  #ids: HandshakeIds;
  #isTlsComplete = false;
  #retryToken: Uint8Array | undefined;
  #nextToken = EMPTY;

  constructor(connection: Connection, origin: ConnectionOrigin, startTls: TlsSessionFactory, now: number) {
    this.#connection = connection;
    this.#ids = origin.ids;
    connection.timers.set(Timer.HANDSHAKE, now + connection.settings.handshakeTimeoutMs);
    this.versions = new Versions(connection, this, origin.version);
    this.tls = startTls(this);
    this.versions.deriveInitialKeys();
  }

  /** What a client's Initial packets carry. */
  get token(): Uint8Array {
    return this.#retryToken ?? this.early?.token ?? EMPTY;
  }

  /** The destination of a client's Initial packets, until it hears from the server. */
  get initialId(): Uint8Array {
    return this.#ids.retry ?? this.#ids.original;
  }

  get hasHeardFromPeer(): boolean {
    return this.#ids.peer !== undefined || this.#ids.retry !== undefined;
  }

  /** True of a client that has completed its side, and has yet to send the end of its last flight. */
  get owesFinished(): boolean {
    const { isServer, spaces } = this.#connection;
    return !isServer && this.isEstablished && spaces[HANDSHAKE].crypto.hasData;
  }

  localParameters(): Uint8Array {
    const { settings, localIds, isServer, idTable, tracer } = this.#connection;
    const { share } = new ReceiveBudget(settings);
    const parameters: Partial<TransportParameters> = {
      maxIdleTimeout: settings.idleTimeoutMs,
      initialMaxData: settings.connectionWindow,
      initialMaxStreamDataBidiLocal: settings.streamWindow,
      initialMaxStreamDataBidiRemote: share,
      initialMaxStreamDataUni: share,
      initialMaxStreamsBidi: settings.maxStreams,
      initialMaxStreamsUni: settings.maxUnidirectionalStreams,
      activeConnectionIdLimit: ACTIVE_CONNECTION_IDS,
      maxDatagramFrameSize: MAX_DATAGRAM_FRAME_SIZE,
      minAckDelay: MIN_ACK_DELAY,
      initialSourceConnectionId: localIds.first.id,
      versionInformation: this.versions.information,
    };
    if (settings.reliableReset) parameters.resetStreamAt = parameters.olderResetStreamAt = EMPTY;
    if (isServer) {
      parameters.originalDestinationConnectionId = this.#ids.original;
      parameters.retrySourceConnectionId = this.#ids.retry;
      parameters.statelessResetToken = idTable.resetTokenFor(localIds.first.id);
    }
    tracer?.parameters('local', parameters);
    return encodeParameters(parameters);
  }

  acceptPeerParameters(encoded: Uint8Array): void {
    const { isServer, recovery, idle, tracer } = this.#connection;
    const parameters = decodeParameters(encoded, isServer ? 'client' : 'server');
    expectId('initial source', parameters.initialSourceConnectionId, this.#ids.peer);
    if (isServer) {
      this.versions.acceptFromClient(parameters.versionInformation);
    } else {
      expectId('original destination', parameters.originalDestinationConnectionId, this.#ids.original);
      expectId('Retry source', parameters.retrySourceConnectionId, this.#ids.retry);
      this.versions.acceptFromServer(parameters.versionInformation);
    }
    this.early?.checkParameters(parameters);
    recovery.applyPeerParameters(parameters);
    this.applyLimits(parameters);
    idle.applyPeerTimeout(parameters.maxIdleTimeout);
    tracer?.parameters('remote', parameters);
  }

  /** They are the peer's, or those that early data remembers. */
  applyLimits(parameters: TransportParameters): void {
    this.peerParameters = parameters;
    this.#connection.streamsIfAny?.applyPeerParameters(parameters);
  }

  send(level: Level, message: Uint8Array): void {
    this.#connection.spaces[level].crypto.write(message);
  }

  installSecrets(
    level: Level,
    suite: CipherSuiteName,
    readSecret: Uint8Array,
    writeSecret: Uint8Array,
  ): void {
    const { provider, spaces } = this.#connection;
    const keys = new PacketKeys(provider, suite, readSecret, writeSecret, this.versions.negotiated);
    spaces[level].installKeys(keys);
    if (level === APPLICATION) keys.prepareUpdate();
  }

  complete(): void {
    this.#isTlsComplete = true;
  }

  resume(step: () => void): void {
    if (this.#connection.closed) return;
    this.#connection.run(step);
    this.#connection.wake();
  }

  useEarlyData(): EarlyData {
    return (this.early = new EarlyData(this.#connection));
  }

  remember(): Uint8Array {
    const { address } = this.#connection.paths.active.peer;
    return encodeRemembered({ address, parameters: this.peerParameters, token: this.#nextToken });
  }

  /** RFC 9000 §8.1.3. The first token is kept, and saved with the sessions. */
  onNewToken(token: Uint8Array): void {
    if (this.#nextToken.length > 0 || token.length > MAX_TOKEN_LENGTH) return;
    this.#nextToken = token;
    this.tls.saveAgain();
  }

  /** RFC 9000 §7.2: the first authentic Initial settles the peer's ID. False if this one has another. */
  acceptsSourceId(sourceId: Uint8Array): boolean {
    if (this.#ids.peer) return equalBytes(this.#ids.peer, sourceId);
    this.#ids = { ...this.#ids, peer: sourceId };
    this.#connection.remoteIds.settleFirst(sourceId);
    return true;
  }

  /** Call between packets, since it discards keys. */
  establishIfComplete(): void {
    const connection = this.#connection;
    if (!this.#isTlsComplete || this.isEstablished || connection.closed) return;
    this.isEstablished = true;
    connection.timers.set(Timer.HANDSHAKE, Infinity);
    const { statelessResetToken, preferredAddress, activeConnectionIdLimit } = this.peerParameters;
    if (statelessResetToken)
      connection.remoteIds.watchForReset(connection.remoteIds.first, statelessResetToken);
    if (preferredAddress) {
      const { id, resetToken } = preferredAddressId(preferredAddress);
      connection.remoteIds.add(1, 0, id, resetToken);
    }
    if (connection.isServer) {
      connection.control.send((bytes, at) => writeFrame(bytes, at, HANDSHAKE_DONE));
      this.confirm();
    }
    connection.localIds.offerSpares(activeConnectionIdLimit);
    connection.startStreams();
    this.early?.onEstablished();
    connection.observer.onEstablished(connection);
    if (this.early?.isHandedOver) connection.scope.call(connection.onHandshakeComplete, connection);
  }

  /** §4.1.2 */
  confirm(): void {
    if (this.isConfirmed) return;
    const { recovery, paths } = this.#connection;
    this.isConfirmed = true;
    this.discard(INITIAL);
    this.discard(HANDSHAKE);
    recovery.onHandshakeConfirmed(paths.active.socket.maxPayload(paths.active.peer));
  }

  /** §4.9 */
  discard(level: Level): void {
    const space = this.#connection.spaces[level];
    if (space.isDiscarded) return;
    this.#connection.recovery.abandon(space);
    space.discard();
  }

  /** RFC 9000 §17.2.5.2, RFC 9369 §4.1. Returns false if the packet is to be dropped. */
  onRetry({ version, sourceId, token }: LongHeader, packet: Uint8Array): boolean {
    const { isServer, remoteIds, recovery, spaces } = this.#connection;
    const { original } = this.#ids;
    if (isServer || this.hasHeardFromPeer || equalBytes(sourceId, original)) return false;
    if (version !== this.versions.chosen) return false;
    const tag = retryIntegrityTag(original, packet.subarray(0, -TAG_LENGTH), version);
    if (token.length > MAX_TOKEN_LENGTH || !equalBytes(tag, packet.subarray(-TAG_LENGTH))) return false;

    this.#ids = { original, retry: sourceId };
    this.#retryToken = token;
    remoteIds.settleFirst(sourceId);
    this.versions.deriveInitialKeys();
    recovery.abandon(spaces[INITIAL]);
    this.early?.sendAgain();
    return true;
  }

  /** RFC 9000 §6.2, RFC 9368 §2.1. Returns false if the packet is to be dropped. */
  onVersionNegotiation({ sourceId, numberAt, end }: LongHeader, bytes: Uint8Array): boolean {
    const { isServer, settings, closing } = this.#connection;
    const { versions } = this;
    if (isServer || this.hasHeardFromPeer || !equalBytes(sourceId, this.#ids.original)) return false;
    const offered = readVersions(bytes.subarray(numberAt, end));
    const next = versions.pickFrom(offered);
    if (offered.length === 0 || next === versions.chosen || versions.refused !== undefined) return false;
    if (next === undefined) {
      const ours = settings.quicVersions.map(versionName).join(' or ');
      // RFC 9000 §15: versions of the form 0x?a?a?a?a are never real.
      const real = offered.filter((version) => (version & 0x0f0f0f0f) !== 0x0a0a0a0a);
      const theirs = real.slice(0, 8).map(versionName).join(', ');
      const message = `the server does not speak QUIC version ${ours}${theirs && `, only ${theirs}`}`;
      closing.abandon(new QuicError('ERR_QUIC_VERSION', message));
    } else {
      this.#startAgainIn(next);
    }
    return true;
  }

  /** To the server this is a new connection. The application may hold the old one, so the object stays. */
  #startAgainIn(version: number): void {
    const { platform, remoteIds, recovery, spaces } = this.#connection;
    this.#ids = { original: platform.randomBytes(FIRST_ID_LENGTH) };
    remoteIds.settleFirst(this.#ids.original);
    this.versions.startAgainIn(version);
    recovery.abandon(spaces[INITIAL]);
    spaces[INITIAL].crypto.restart();
    this.early?.withdraw();
    this.tls.restart();
  }
}

function expectId(name: string, claimed: Uint8Array | undefined, seen: Uint8Array | undefined): void {
  if (claimed && seen ? equalBytes(claimed, seen) : claimed === seen) return;
  throw violation('TRANSPORT_PARAMETER_ERROR', `the ${name} connection ID is not the one that was used`);
}
