import type { CipherSuiteName, CryptoProvider } from '../../crypto/provider.ts';
import { APPLICATION, type EarlyTransport, INITIAL } from '../../tls/session.ts';
import type { EarlyDataStatus } from '../api.ts';
import type { Datagrams } from '../connection/datagrams.ts';
import { PacketKeys } from '../connection/packet-keys.ts';
import type { PacketSpace } from '../connection/packet-space.ts';
import type { Paths } from '../connection/paths.ts';
import { QuicError } from '../errors.ts';
import type { Recovery } from '../recovery/recovery.ts';
import type { Streams } from '../streams/streams.ts';
import { DEFAULT_PARAMETERS, type TransportParameters } from '../wire/transport-parameters.ts';
import { decodeRemembered, expectNoLowerLimits } from './remembered.ts';

/** What early data needs of its connection. */
export interface EarlyContext {
  readonly isServer: boolean;
  readonly closed: boolean;
  /** Other addresses of the same name may be tried beside this one. */
  readonly hasRivals: boolean;
  readonly provider: CryptoProvider;
  readonly spaces: readonly PacketSpace[];
  readonly recovery: Recovery;
  readonly streams: Streams;
  readonly datagrams: Datagrams;
  readonly paths: Paths;
  handleEarly(): void;
}

interface EarlyHandshake {
  peerParameters: TransportParameters;
  token: Uint8Array;
}

/** A connection in use before its handshake is complete: a client's 0-RTT, and a server's answer (RFC 9001 §4.6). */
export class EarlyData implements EarlyTransport {
  status: EarlyDataStatus = 'none';
  /** For 0-RTT packets, which a client writes and a server reads. */
  keys: PacketKeys | undefined;
  /** The application was given the connection early. */
  isHandedOver = false;

  readonly #connection: EarlyContext;
  readonly #handshake: EarlyHandshake;
  #remembered = DEFAULT_PARAMETERS;
  /** The number of the last Initial packet that brought part of the ClientHello. */
  #helloEndedAt = -1;

  constructor(connection: EarlyContext, handshake: EarlyHandshake) {
    this.#connection = connection;
    this.#handshake = handshake;
  }

  /** Whether the application's packet space can be sent in, before the handshake is complete. */
  get maySend(): boolean {
    const { isServer, closed } = this.#connection;
    return isServer ? this.isHandedOver : this.keys !== undefined && !closed;
  }

  /** A client that repeats its Initial lacks our handshake, which needs what the amplification limit leaves. */
  get yieldsToHandshake(): boolean {
    const { paths, spaces } = this.#connection;
    return !paths.active.isValidated && spaces[INITIAL].received.largest > this.#helloEndedAt;
  }

  recall(state: Uint8Array): boolean {
    const remembered = decodeRemembered(state);
    if (!remembered) return false;
    this.#handshake.token = remembered.token;
    this.#remembered = remembered.parameters;
    // Going early ends the race between addresses, so only one that is known to have answered may.
    const { hasRivals, paths } = this.#connection;
    return !hasRivals || remembered.address === paths.active.peer.address;
  }

  begin(suite: CipherSuiteName, secret: Uint8Array): void {
    const { isServer, provider, streams, datagrams } = this.#connection;
    this.keys = new PacketKeys(provider, suite, secret, secret);
    this.status = isServer ? 'accepted' : 'pending';
    if (isServer) return;
    this.#handshake.peerParameters = this.#remembered;
    streams.applyPeerParameters(this.#remembered);
    streams.isEarly = true;
    datagrams.sentEarly = [];
  }

  /** Call between packets. */
  handOver(): void {
    if (this.isHandedOver || !this.keys || this.#connection.closed) return;
    this.isHandedOver = true;
    this.#helloEndedAt = this.#connection.spaces[INITIAL].received.largest;
    this.#connection.handleEarly();
  }

  /** RFC 9001 §4.9.3. What 0-RTT packets are still on their way will be sent again as 1-RTT. */
  discardKeys(): void {
    this.keys?.dispose();
    this.keys = undefined;
  }

  /** RFC 9001 §4.6.2. The server's real limits are applied next. */
  settle(isAccepted: boolean, isSameProtocol: boolean): void {
    this.status = isAccepted ? 'accepted' : 'rejected';
    if (!isSameProtocol) {
      throw new QuicError(
        'ERR_QUIC_EARLY_DATA',
        'the server chose another application protocol than the early data was for. Connect again without the session.',
      );
    }
    if (!isAccepted) {
      this.sendAgain();
      this.#connection.streams.rewind();
    }
    this.#connection.datagrams.sentEarly = undefined;
  }

  checkParameters(current: TransportParameters): void {
    if (this.status === 'accepted' && !this.#connection.isServer)
      expectNoLowerLimits(this.#remembered, current);
  }

  /** The server has read none of it, as after a Retry (RFC 9000 §17.2.3). */
  sendAgain(): void {
    const { recovery, spaces, datagrams } = this.#connection;
    recovery.abandon(spaces[APPLICATION]);
    datagrams.requeueEarly();
  }

  onEstablished(): void {
    this.discardKeys();
    this.#connection.streams.endEarly();
  }
}
