import { invalidArgument } from '../common/arguments.ts';
import { RingstackError } from '../common/errors.ts';
import { VERSION_1, VERSION_2 } from '../crypto/keys.ts';
import type { CryptoProviderName } from '../crypto/provider.ts';
import { Bbr } from './congestion/bbr/bbr.ts';
import type { CongestionController, PathState } from './congestion/controller.ts';
import { Cubic } from './congestion/cubic.ts';

/** A built-in congestion controller. */
export type CongestionName = 'bbr' | 'cubic';

export const CONTROLLERS: Record<CongestionName, new (path: PathState) => CongestionController> = {
  bbr: Bbr,
  cubic: Cubic,
};

/** Options that both `connect` and `listen` take. */
export interface TransportOptions {
  /** Who protects the packets. Default `auto`: the fastest that works here. */
  crypto?: CryptoProviderName | 'auto';
  /**
   * What decides how fast this side sends. Default `bbr`. A function makes a controller of your own. It is called for
   * each connection, and again when a connection moves to a new path.
   */
  congestion?: CongestionName | ((path: PathState) => CongestionController);
  /**
   * The QUIC versions to allow, most wanted first. A client starts in the first, or in that of its `session`. A server
   * moves each client to the first that both list, unless TLS needs a second ClientHello. By default a client starts in
   * version 1, and tries 2 only if the server refuses 1. A default server accepts both, and moves nobody.
   */
  quicVersions?: readonly (1 | 2)[];
  /** Silence after which a connection ends. The lower of the two sides' values holds. Default 30,000. */
  idleTimeoutMs?: number;
  /** How long a handshake may take. Default 10,000. */
  handshakeTimeoutMs?: number;
  /** Bidirectional streams that the peer may have open at once. Default 256. */
  maxStreams?: number;
  /** Unidirectional streams that the peer may have open at once. Default 100. */
  maxUnidirectionalStreams?: number;
  /** Unread bytes that a stream may hold, if `connectionWindow` has room. Default 1 MiB. */
  streamWindow?: number;
  /** What that window may grow to when the path needs it. Default 16 MiB. */
  maxStreamWindow?: number;
  /**
   * Unread bytes over all the streams that the peer opened. Default 48 MiB, or three `streamWindow`s if that is more.
   * Each stream has a share of at least 4 KiB, so with very many streams the total can exceed this.
   */
  connectionWindow?: number;
}

/** A server's limits on new clients. */
export interface AdmissionOptions {
  /** Connections at once; more are refused. Default 20,000. */
  maxConnections?: number;
  /** Handshakes with unproven addresses at once; more are sent a Retry. Default 512. */
  maxHandshakes?: number;
  /** Make every client prove its address with a Retry. */
  retry?: boolean;
  /** Take 0-RTT data, and give clients tokens that prove their address when they return. Default false. */
  earlyData?: boolean;
  /** 32 or more secret bytes. A server that restarts with the same key can reset its old connections. Overrides `secret` for that. */
  statelessResetKey?: Uint8Array;
}

export interface TransportSettings extends Required<Omit<TransportOptions, 'crypto' | 'quicVersions'>> {
  /** As they are written on the wire. */
  quicVersions: readonly number[];
  /** Whether the version may change within a handshake. Not by default, as some peers have faults in version 2. */
  switchesVersion: boolean;
  /** Offers RESET_STREAM_AT. It is no option of the user's: HTTP/3 sets it for WebTransport. */
  reliableReset: boolean;
}
export type AdmissionSettings = Required<Omit<AdmissionOptions, 'statelessResetKey'>>;

const MIB = 2 ** 20;

function whole(name: string, value: number, least: number): number {
  if (Number.isSafeInteger(value) && value >= least) return value;
  throw new RingstackError(
    'ERR_INVALID_OPTION',
    `${name} must be a whole number of at least ${least}, not ${String(value)}`,
  );
}

export const isCongestionName = (name: string): name is CongestionName => Object.hasOwn(CONTROLLERS, name);

function controller(given: TransportSettings['congestion']): TransportSettings['congestion'] {
  if (typeof given === 'function' || isCongestionName(given)) return given;
  const names = Object.keys(CONTROLLERS).join(', ');
  throw new RingstackError(
    'ERR_INVALID_OPTION',
    `congestion must be ${names} or a function, not ${String(given)}`,
  );
}

export function isVersionList(list: unknown): list is (1 | 2)[] {
  if (!Array.isArray(list) || list.length === 0 || new Set(list).size < list.length) return false;
  return [...(list as unknown[])].every((version) => version === 1 || version === 2);
}

function wireVersions(given: readonly number[]): number[] {
  if (!isVersionList(given)) throw invalidArgument('quicVersions', '[1], [2], [1, 2] or [2, 1]', given);
  return given.map((version) => (version === 2 ? VERSION_2 : VERSION_1));
}

export function transportSettings(
  options: TransportOptions & { reliableReset?: boolean },
): TransportSettings {
  const streamWindow = whole(
    'streamWindow',
    options.streamWindow ?? Math.min(MIB, options.maxStreamWindow ?? MIB),
    1,
  );
  const maxStreamWindow = options.maxStreamWindow ?? Math.max(16 * MIB, streamWindow);
  const connectionWindow = options.connectionWindow ?? Math.max(48 * MIB, 3 * streamWindow);
  return {
    congestion: controller(options.congestion ?? 'bbr'),
    quicVersions: wireVersions(options.quicVersions ?? [1, 2]),
    switchesVersion: Boolean(options.quicVersions),
    idleTimeoutMs: whole('idleTimeoutMs', options.idleTimeoutMs ?? 30_000, 1),
    handshakeTimeoutMs: whole('handshakeTimeoutMs', options.handshakeTimeoutMs ?? 10_000, 1),
    maxStreams: whole('maxStreams', options.maxStreams ?? 256, 0),
    maxUnidirectionalStreams: whole('maxUnidirectionalStreams', options.maxUnidirectionalStreams ?? 100, 0),
    streamWindow,
    maxStreamWindow: whole('maxStreamWindow', maxStreamWindow, streamWindow),
    connectionWindow: whole('connectionWindow', connectionWindow, 1),
    reliableReset: options.reliableReset ?? false,
  };
}

export function admissionSettings(options: AdmissionOptions): AdmissionSettings {
  if (options.statelessResetKey)
    whole('the length of statelessResetKey', options.statelessResetKey.length, 32);
  return {
    maxConnections: whole('maxConnections', options.maxConnections ?? 20_000, 1),
    maxHandshakes: whole('maxHandshakes', options.maxHandshakes ?? 512, 0),
    retry: options.retry ?? false,
    earlyData: options.earlyData ?? false,
  };
}
