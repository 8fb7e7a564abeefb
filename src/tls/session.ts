/** The seam between TLS 1.3 and QUIC (RFC 9001 §4.1), and the errors that cross it. */
import { type Code, RingstackError } from '../common/errors.ts';
import type { CipherSuiteName } from '../crypto/provider.ts';

/** Encryption levels, which are also the packet number spaces. */
export const INITIAL = 0;
export const HANDSHAKE = 1;
export const APPLICATION = 2;
export type Level = typeof INITIAL | typeof HANDSHAKE | typeof APPLICATION;

export type GroupName = 'X25519MLKEM768' | 'X25519' | 'P-256' | 'P-384';

export type Role = 'client' | 'server';

/** A failed handshake. `code` names the cause; `alert` is what the peer is told (RFC 8446 §6). */
export class TlsError extends RingstackError {
  override readonly name = 'TlsError';
  readonly alert: number;

  constructor(alert: number, code: string, message: string, options?: ErrorOptions) {
    super(code as Code, message, options);
    this.alert = alert;
  }
}

/** RFC 8446 §6. */
export const Alert = {
  close_notify: 0,
  unexpected_message: 10,
  bad_record_mac: 20,
  record_overflow: 22,
  handshake_failure: 40,
  bad_certificate: 42,
  unsupported_certificate: 43,
  certificate_revoked: 44,
  certificate_expired: 45,
  certificate_unknown: 46,
  illegal_parameter: 47,
  unknown_ca: 48,
  access_denied: 49,
  decode_error: 50,
  decrypt_error: 51,
  protocol_version: 70,
  insufficient_security: 71,
  internal_error: 80,
  inappropriate_fallback: 86,
  user_canceled: 90,
  missing_extension: 109,
  unsupported_extension: 110,
  unrecognized_name: 112,
  bad_certificate_status_response: 113,
  unknown_psk_identity: 115,
  certificate_required: 116,
  no_application_protocol: 120,
} as const;

export type AlertName = keyof typeof Alert;

/** The peer broke a rule of TLS. */
export function protocolError(alert: AlertName, detail: string): TlsError {
  return new TlsError(Alert[alert], 'ERR_TLS_PROTOCOL', `the peer broke TLS (${alert}): ${detail}`);
}

/** The name of an alert that a peer sent, if it is one that we know. */
export function alertName(alert: number): string | undefined {
  return Object.entries(Alert).find(([, value]) => value === alert)?.[0];
}

/** The peer sent a field with a value that it may not have. */
export const illegalParameter = (detail: string): TlsError => protocolError('illegal_parameter', detail);

/** The peer did what TLS allows but QUIC forbids. No alert says that: the transport has its own code for it. */
export class TransportViolation extends RingstackError {
  constructor(detail: string) {
    super('ERR_TLS_PROTOCOL', detail);
  }
}

export function invalidOption(message: string): RingstackError {
  return new RingstackError('ERR_TLS_INVALID_OPTION', message);
}

/** RFC 9001 §4.6.1: the only size that a ticket may allow for early data. */
export const QUIC_EARLY_DATA_SIZE = 0xffffffff;

/** What TLS asks of a connection for early data (RFC 9001 §4.6). A server calls only `begin`, as it accepts. */
export interface EarlyTransport {
  /** Takes what `remember` gave in the session's own connection. Returns false if nothing may go early. */
  recall(state: Uint8Array): boolean;
  begin(suite: CipherSuiteName, secret: Uint8Array): void;
  /** The server has answered, so nothing more goes early. */
  discardKeys(): void;
  /** Comes before `acceptPeerParameters`, and may throw likewise. */
  settle(isAccepted: boolean, isSameProtocol: boolean): void;
}

/** Tickets hold only in the QUIC version of the connection that gave them (RFC 9369 §5). */
export interface TransportVersions {
  /** The version in which a ticket is being offered. */
  readonly chosen: number;
  /** The version that new tickets are for. */
  readonly negotiated: number;
  /** Asks a client to start in a ticket's version, before `localParameters`. Returns false if it cannot. */
  startIn(version: number): boolean;
}

/** What TLS asks of the connection that carries it. These must not call back into `handleData`. */
export interface TlsTransport {
  /** A transport without them has only QUIC version 1. */
  readonly versions?: TransportVersions;
  /** Our encoded transport parameters. */
  localParameters(): Uint8Array;
  /** May throw, which ends the handshake with that error. */
  acceptPeerParameters(encoded: Uint8Array): void;
  /** The transport keeps `message`. */
  send(level: Level, message: Uint8Array): void;
  /** The transport may wipe the secrets when it discards that level's keys. */
  installSecrets(level: Level, suite: CipherSuiteName, readSecret: Uint8Array, writeSecret: Uint8Array): void;
  /** The peer is authenticated, and both Finished messages are sent or verified. */
  complete(): void;
  /** Runs a step that had to wait, unless the connection has closed. What it throws ends the handshake. */
  resume(step: () => void): void;
  /** A transport without these two has no early data. */
  useEarlyData?(): EarlyTransport;
  /** What a client's transport wants saved with a session. */
  remember?(): Uint8Array;
}
