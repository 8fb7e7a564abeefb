import { concat, EMPTY } from '../../common/bytes.ts';
import type { CipherSuiteName } from '../../crypto/provider.ts';
import { APPLICATION, type EarlyTransport, INITIAL } from '../../tls/session.ts';
import { parse, textOf, utf8, vector } from '../../tls/wire.ts';
import type { EarlyDataStatus } from '../api.ts';
import { QuicError, violation } from '../errors.ts';
import { MAX_TOKEN_LENGTH } from '../wire/limits.ts';
import {
  decodeParameters,
  DEFAULT_PARAMETERS,
  encodeParameters,
  type TransportParameters,
} from '../wire/transport-parameters.ts';
import type { Connection } from './connection.ts';
import { PacketKeys } from './packet-keys.ts';

/** A connection in use before its handshake is complete: a client's 0-RTT, and a server's answer (RFC 9001 §4.6). */
export class EarlyData implements EarlyTransport {
  status: EarlyDataStatus = 'none';
  /** For 0-RTT packets, which a client writes and a server reads. */
  keys: PacketKeys | undefined;
  /** The application was given the connection early. */
  isHandedOver = false;
  /** What the server gave the session's own connection, to prove our address with. */
  token = EMPTY;

  readonly #connection: Connection;
  /** The application protocol that a client's early data is for. */
  #alpn: string | undefined;
  #remembered = DEFAULT_PARAMETERS;
  /** The number of the last Initial packet that brought part of the ClientHello. */
  #helloEndedAt = -1;

  constructor(connection: Connection) {
    this.#connection = connection;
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
    this.token = remembered.token;
    this.#remembered = remembered.parameters;
    // Going early ends the race between addresses, so only one that is known to have answered may.
    const { racesOtherAddresses, paths } = this.#connection;
    return !racesOtherAddresses || remembered.address === paths.active.peer.address;
  }

  begin(suite: CipherSuiteName, secret: Uint8Array): void {
    const { isServer, provider, handshake } = this.#connection;
    const streams = this.#connection.startStreams();
    this.keys = new PacketKeys(provider, suite, secret, secret, handshake.versions.chosen);
    this.status = isServer ? 'accepted' : 'pending';
    if (isServer) return;
    this.#alpn = handshake.tls.alpn;
    handshake.applyLimits(this.#remembered);
    streams.beginEarly();
  }

  /** Call between packets. */
  handOver(): void {
    if (this.isHandedOver || !this.keys || this.#connection.closed) return;
    this.isHandedOver = true;
    this.#helloEndedAt = this.#connection.spaces[INITIAL].received.largest;
    this.#connection.observer.onEarly?.(this.#connection);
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
    this.#connection.datagrams.forgetEarly();
  }

  checkParameters(current: TransportParameters): void {
    // It was withdrawn, so TLS had nothing to settle.
    if (this.status === 'pending') this.settle(false, this.#connection.handshake.tls.alpn === this.#alpn);
    if (this.status !== 'accepted' || this.#connection.isServer) return;
    const lowered = LIMITS.find((name) => current[name] < this.#remembered[name]);
    if (lowered) throw violation('PROTOCOL_VIOLATION', `the server took early data, but lowered ${lowered}`);
  }

  /** The server has read none of it, as after a Retry (RFC 9000 §17.2.3). */
  sendAgain(): void {
    const { recovery, spaces, datagrams } = this.#connection;
    recovery.abandon(spaces[APPLICATION]);
    datagrams.requeueEarly();
  }

  /** The client starts again in another version, where neither its ticket nor its token holds (RFC 9369 §5). */
  withdraw(): void {
    this.token = EMPTY;
    this.discardKeys();
    this.sendAgain();
  }

  onEstablished(): void {
    this.discardKeys();
    this.#connection.streams.endEarly();
  }
}

/** RFC 9000 §7.4.1, RFC 9221 §3. No other parameter has a say in what a 0-RTT packet holds. */
const LIMITS = [
  'activeConnectionIdLimit',
  'initialMaxData',
  'initialMaxStreamDataBidiLocal',
  'initialMaxStreamDataBidiRemote',
  'initialMaxStreamDataUni',
  'initialMaxStreamsBidi',
  'initialMaxStreamsUni',
  'maxDatagramFrameSize',
] as const;

/** What a client keeps of a connection, inside its TLS session, for the next one's first flight. */
interface Remembered {
  /** The server's. */
  readonly address: string;
  readonly parameters: TransportParameters;
  /** From NEW_TOKEN; empty if none came. */
  readonly token: Uint8Array;
}

export function encodeRemembered({ address, parameters, token }: Remembered): Uint8Array {
  const limits = LIMITS.map((name) => [name, Math.min(parameters[name], Number.MAX_SAFE_INTEGER)] as const);
  return concat([
    vector(1, utf8(address)),
    vector(2, encodeParameters(Object.fromEntries(limits))),
    vector(2, token),
  ]);
}

/** Nothing, for bytes that are absent or damaged. */
export function decodeRemembered(bytes: Uint8Array): Remembered | undefined {
  try {
    const remembered = parse(bytes, 'a saved session', (reader) => ({
      address: textOf(reader.vector(1)),
      parameters: decodeParameters(reader.vector(2), 'server'),
      token: reader.vector(2),
    }));
    return remembered.token.length <= MAX_TOKEN_LENGTH ? remembered : undefined;
  } catch {
    return undefined;
  }
}
