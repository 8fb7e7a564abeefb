import { AsyncResource } from 'node:async_hooks';
import { toHex } from '../../common/bytes.ts';
import type { Keyring } from '../../crypto/keyring.ts';
import type { DatagramBatch, DatagramSocket, Peer } from '../../socket/contract.ts';
import type { QuicConnection, ServerStats } from '../api.ts';
import { Connection, type ConnectionConfig, type ConnectionObserver } from '../connection/connection.ts';
import type { HandshakeIds } from '../connection/handshake.ts';
import type { DropReason } from '../connection/shared.ts';
import { QuicError, TransportCode } from '../errors.ts';
import type { AdmissionSettings } from '../options.ts';
import { NEW_TOKEN, writeBytes, writeFrame } from '../wire/frames.ts';
import * as Header from '../wire/header.ts';
import { STATELESS_REPLIES_PER_SECOND } from '../wire/limits.ts';
import type { Endpoint } from './endpoint.ts';
import { MAX_RESET_LENGTH, refusal, retry, statelessReset, versionNegotiation } from './stateless-packets.ts';
import { RetryTokens, ReturnTokens } from './tokens.ts';

/** RFC 9000 §7.2 */
const MIN_FIRST_ID_LENGTH = 8;

export interface ServerConfig extends ConnectionConfig {
  readonly admission: AdmissionSettings;
  readonly keyring: Keyring;
  readonly onConnection: (connection: QuicConnection) => void;
  readonly onHandshakeError?: (error: Error, client: QuicConnection['remote']) => void;
}

type Totals = Record<'packetsSent' | 'packetsReceived' | 'packetsLost' | 'bytesRetransmitted', number>;

/** A server's answer to packets that belong to no connection (RFC 9000 §5.2.2, §8.1). */
export class Acceptor implements ConnectionObserver {
  readonly open = new Set<Connection>();

  #isAccepting = true;
  readonly #counters = {
    accepted: 0,
    acceptedEarly: 0,
    handshakesFailed: 0,
    retries: 0,
    versionNegotiations: 0,
    statelessResets: 0,
  };
  /** Sums over the connections that have closed. */
  readonly #totals: Totals = { packetsSent: 0, packetsReceived: 0, packetsLost: 0, bytesRetransmitted: 0 };
  /** Each connection's async context starts as a copy of the listener's. */
  readonly #context = new AsyncResource('RingstackListener');
  readonly #endpoint: Endpoint;
  readonly #config: ServerConfig;
  readonly #tokens: RetryTokens;
  readonly #returnTokens: ReturnTokens | undefined;
  /** A ClientHello may span datagrams, all sent to the ID that the client made up. */
  readonly #byFirstId = new Map<string, Connection>();
  readonly #unproven = new Set<Connection>();
  #newest: Connection | undefined;
  #repliesThisSecond = 0;
  #secondEndsAt = -Infinity;

  constructor(endpoint: Endpoint, config: ServerConfig) {
    this.#endpoint = endpoint;
    this.#config = config;
    const tokenKeys = config.keyring.derive('token');
    this.#tokens = new RetryTokens(tokenKeys);
    this.#returnTokens = config.admission.earlyData
      ? new ReturnTokens(tokenKeys, endpoint.platform)
      : undefined;
  }

  handleLongPacket(
    socket: DatagramSocket,
    batch: DatagramBatch,
    index: number,
    header: Header.LongHeader,
    now: number,
  ): void {
    const peer = batch.peers[index];
    const isFullSize = batch.lengths[index] >= Header.MIN_DATAGRAM_SIZE;
    const { version } = header;
    const { quicVersions } = this.#config.settings;
    if (!quicVersions.includes(version)) {
      if (isFullSize && version !== Header.VERSION_NEGOTIATION && this.#mayReply(now)) {
        this.#counters.versionNegotiations++;
        this.#endpoint.reply(socket, peer, versionNegotiation(header, quicVersions));
      }
      return this.#drop('unsupportedVersion');
    }
    const firstId = toHex(header.destinationId);
    const known = this.#byFirstId.get(firstId);
    if (known) return known.handleDatagram(socket, batch, index, undefined, now);

    if (header.type !== Header.LongType.INITIAL) return this.#drop('unknownConnection');
    if (!isFullSize) return this.#drop('smallInitial');
    if (header.destinationId.length < MIN_FIRST_ID_LENGTH) return this.#drop('malformed');
    // A handshake is long work. In a burst of them, no client should wait for those that came after it.
    if (this.#newest && !this.#newest.handshake.isEstablished) this.#endpoint.sendFlight(this.#newest, now);
    const admitted = this.#admit(socket, peer, header, now);
    if (!admitted) return;

    const origin = { isServer: true, socket, peer, version, ...admitted, observer: this };
    const connection = this.#context.runInAsyncScope(() => this.#endpoint.open(this.#config, origin, now));
    this.#byFirstId.set(firstId, connection);
    this.open.add(connection);
    this.#newest = connection;
    if (!admitted.isProven) this.#unproven.add(connection);
    connection.handleDatagram(socket, batch, index, undefined, now);
    if (connection.receiver.packetsReceived > 0) return;
    // It only looked like an Initial. Forgetting it at once leaves the ID free for the real one.
    connection.closing.abandon(new QuicError('ERR_QUIC_CLOSED', 'the first packet could not be opened'));
    this.#endpoint.forget(connection, now);
  }

  /** RFC 9000 §10.3 */
  handleUnknownShortPacket(socket: DatagramSocket, batch: DatagramBatch, index: number, now: number): void {
    if (!this.#mayReply(now)) return;
    const idAt = batch.offsets[index] + 1;
    const length = batch.lengths[index];
    const id = batch.bytes.subarray(idAt, idAt + Header.LOCAL_ID_LENGTH);
    for (const token of this.#endpoint.ids.possibleResetTokens(id)) {
      this.sendReset(socket, batch.peers[index], token, length);
      // §10.3.3: what may be a reset itself gets one answer, or a loop would double at each turn.
      if (length <= MAX_RESET_LENGTH) break;
    }
  }

  sendReset(socket: DatagramSocket, peer: Peer, token: Uint8Array, causeLength = Infinity): void {
    this.#counters.statelessResets++;
    this.#endpoint.reply(socket, peer, statelessReset(token, causeLength, this.#endpoint.platform));
  }

  stats(): ServerStats {
    const totals = { ...this.#totals };
    for (const connection of this.open) addTotals(totals, connection);
    const drops = { ...this.#endpoint.drops.counts };
    return { connections: this.open.size, ...this.#counters, ...totals, drops };
  }

  /** Refuses new clients, and those that the application has not been given. */
  stopAccepting(): void {
    this.#isAccepting = false;
    const code = TransportCode.CONNECTION_REFUSED;
    const refused = new QuicError('ERR_QUIC_TRANSPORT', 'the server is closing', code);
    for (const connection of this.open)
      if (!connection.handshake.isEstablished && !connection.handshake.early?.isHandedOver)
        connection.closing.fail(refused);
  }

  onEarly(connection: Connection): void {
    this.#counters.acceptedEarly++;
    this.#handOver(connection);
  }

  onEstablished(connection: Connection): void {
    this.#unproven.delete(connection);
    if (!connection.handshake.early?.isHandedOver) this.#handOver(connection);
  }

  onClosed(connection: Connection, error: Error | undefined): void {
    this.open.delete(connection);
    addTotals(this.#totals, connection);
    if (connection.handshake.isEstablished || connection.receiver.packetsReceived === 0) return;
    this.#counters.handshakesFailed++;
    const { onHandshakeError } = this.#config;
    if (error && onHandshakeError)
      connection.scope.call(onHandshakeError, undefined, error, connection.remote);
  }

  /** A closed connection holds its memory until now, and so its place under the limits. */
  onForgotten(connection: Connection): void {
    if (this.#newest === connection) this.#newest = undefined;
    this.#unproven.delete(connection);
    this.#byFirstId.delete(toHex(connection.handshake.initialId));
  }

  #handOver(connection: Connection): void {
    const token = this.#returnTokens?.issue(
      connection.remote.address,
      connection.handshake.versions.negotiated,
    );
    if (token) {
      connection.control.send((bytes, at) =>
        writeBytes(bytes, writeFrame(bytes, at, NEW_TOKEN, token.length), token),
      );
    }
    this.#counters.accepted++;
    connection.scope.call(this.#config.onConnection, undefined, connection);
  }

  /** Undefined if the client has been answered in some other way. */
  #admit(
    socket: DatagramSocket,
    peer: Peer,
    initial: Header.LongHeader,
    now: number,
  ): { ids: HandshakeIds; isProven: boolean } | undefined {
    const { admission, provider, keyring } = this.#config;
    const { version, destinationId, sourceId, token } = initial;
    const refuse = (reason: DropReason, code: number): undefined => {
      this.#drop(reason);
      this.#endpoint.reply(socket, peer, refusal(initial, code, provider));
    };
    if (!this.#isAccepting || !this.#hasRoom(now)) return refuse('refused', TransportCode.CONNECTION_REFUSED);

    // `now` means nothing to another process.
    const tokenTime = keyring.isShared ? this.#endpoint.platform.wallClock() : now;
    if (this.#tokens.isOurs(token)) {
      const original = this.#tokens.redeem(token, peer, destinationId, tokenTime, version);
      return original
        ? { ids: { original, retry: destinationId, peer: sourceId }, isProven: true }
        : refuse('invalidToken', TransportCode.INVALID_TOKEN);
    }
    const isProven = this.#returnTokens?.redeem(token, peer.address, version) ?? false;
    if (isProven || (!admission.retry && this.#unproven.size < admission.maxHandshakes))
      return { ids: { original: destinationId, peer: sourceId }, isProven };

    const retryId = this.#endpoint.ids.makeId();
    this.#counters.retries++;
    const retryToken = this.#tokens.issue(peer, destinationId, retryId, tokenTime, version);
    this.#endpoint.reply(socket, peer, retry(initial, retryId, retryToken));
    return undefined;
  }

  /** At the limit, the oldest connection that has closed makes way. */
  #hasRoom(now: number): boolean {
    const { maxConnections } = this.#config.admission;
    if (this.open.size >= maxConnections) return false;
    if (this.#byFirstId.size < maxConnections) return true;
    for (const connection of this.#byFirstId.values()) {
      if (!connection.closed) continue;
      this.#endpoint.forget(connection, now);
      break;
    }
    return true;
  }

  #mayReply(now: number): boolean {
    if (now >= this.#secondEndsAt) {
      this.#secondEndsAt = now + 1000;
      this.#repliesThisSecond = 0;
    }
    return ++this.#repliesThisSecond <= STATELESS_REPLIES_PER_SECOND;
  }

  #drop(reason: DropReason): void {
    this.#endpoint.drops.count(reason);
  }
}

function addTotals(
  totals: Totals,
  { transmitter, receiver, recovery, bytesRetransmitted }: Connection,
): void {
  totals.packetsSent += transmitter.packetsSent;
  totals.packetsReceived += receiver.packetsReceived;
  totals.packetsLost += recovery.packetsLost;
  totals.bytesRetransmitted += bytesRetransmitted;
}
