/** What a client keeps in order to resume. To its owner it is opaque bytes, and as secret as a key. */
import { createHash } from 'node:crypto';
import { concat, copyOf, EMPTY, equalBytes } from '../common/bytes.ts';
import { VERSION_1 } from '../crypto/keys.ts';
import type { CipherSuite } from '../crypto/suites.ts';
import { parse, type Reader, textOf, uint, utf8, vector } from './wire.ts';

/** Format 1 ends after the chain, and so allows no early data. Formats 1 and 2 are for QUIC version 1. */
const FORMAT_VERSION = 3;
export const NO_EARLY_DATA = 0;
const CHECKSUM_LENGTH = 8;

/** Who a peer proved to be. A resumed connection inherits this from the full handshake. */
export interface Authentication {
  /** DER, leaf first. */
  readonly chain: readonly Uint8Array[];
  /** When the proof stops being good, in milliseconds since 1970. */
  readonly validUntil: number;
}

export function encodeAuthentication({ validUntil, chain }: Authentication): Uint8Array {
  return concat([uint(6, validUntil), vector(3, ...chain.map((der) => vector(3, der)))]);
}

export function readAuthentication(reader: Reader): Authentication {
  return { validUntil: reader.uint(6), chain: reader.list(3, (chain) => chain.vector(3), 0) };
}

export interface SavedSession extends Authentication {
  /** The server's name, how it was verified, and our own certificate. A session is offered only where all are the same. */
  readonly scope: string;
  readonly psk: Uint8Array;
  readonly ticket: Uint8Array;
  readonly ageAdd: number;
  readonly receivedAt: number;
  readonly expiresAt: number;
  /** The cipher suite for early data, or `NO_EARLY_DATA`. */
  readonly earlySuite: number;
  readonly alpn: string;
  /** See `TlsTransport.remember`. */
  readonly transportState: Uint8Array;
  /** See `TransportVersions`. */
  readonly quicVersion: number;
}

/** A damaged key would fail the connection, where a session that is ignored only costs a full handshake. */
function checksum(body: Uint8Array): Uint8Array {
  return createHash('sha256').update(body).digest().subarray(0, CHECKSUM_LENGTH);
}

export function encodeSession(session: SavedSession): Uint8Array {
  const body = concat([
    uint(1, FORMAT_VERSION),
    vector(2, utf8(session.scope)),
    vector(1, session.psk),
    vector(2, session.ticket),
    uint(4, session.ageAdd),
    uint(6, session.receivedAt),
    uint(6, session.expiresAt),
    encodeAuthentication(session),
    uint(2, session.earlySuite),
    vector(1, utf8(session.alpn)),
    vector(2, session.transportState),
    uint(4, session.quicVersion),
  ]);
  return concat([body, checksum(body)]);
}

function parseSession(version: number, fields: Uint8Array): SavedSession {
  return parse(fields, 'a saved session', (reader) => ({
    scope: textOf(reader.vector(2)),
    psk: reader.vector(1),
    ticket: reader.vector(2),
    ageAdd: reader.uint(4),
    receivedAt: reader.uint(6),
    expiresAt: reader.uint(6),
    ...readAuthentication(reader),
    earlySuite: version > 1 ? reader.uint(2) : NO_EARLY_DATA,
    alpn: version > 1 ? textOf(reader.vector(1)) : '',
    transportState: version > 1 ? reader.vector(2) : EMPTY,
    quicVersion: version > 2 ? reader.uint(4) : VERSION_1,
  }));
}

/** Nothing, for a session that is damaged, of another format or for another scope. */
export function decodeSession(bytes: Uint8Array, scope: string): SavedSession | undefined {
  const body = copyOf(bytes, 0, -CHECKSUM_LENGTH);
  const [version] = body;
  if (!(version >= 1 && version <= FORMAT_VERSION)) return undefined;
  if (!equalBytes(checksum(body), bytes.subarray(-CHECKSUM_LENGTH))) return undefined;
  try {
    const session = parseSession(version, body.subarray(1));
    return session.scope === scope ? session : undefined;
  } catch {
    return undefined;
  }
}

/** RFC 8446 §4.2.11: a key goes with the hash that made it, which its length tells. */
export function suits(session: SavedSession, suite: CipherSuite): boolean {
  return session.psk.length === suite.hash.length;
}

export function isFresh(session: SavedSession, now: number): boolean {
  return session.receivedAt <= now && now < Math.min(session.expiresAt, session.validUntil);
}
