/** What WebTransport puts on the wire: draft-ietf-webtrans-http3, both draft 02 and the later ones. */
import { isUtf8 } from 'node:buffer';
import { readU32, writeU32 } from '../common/bytes.ts';
import { malformed, Violation } from '../http3/errors.ts';
import { VarintReader } from '../http3/wire/frames.ts';
import { readVarint, varintLength, varintLengthAt, writeVarint } from '../quic/wire/varint.ts';
import type { WebTransportCloseInfo } from './api.ts';

/** The `:protocol` of the current draft, and of those up to 14. */
export const PROTOCOL = 'webtransport-h3';
export const OLDER_PROTOCOL = 'webtransport';

export const H3_DATAGRAM = 0x33;
// Each draft announces itself with a setting of its own. Safari is reported to look for those of 07 and 14.
export const ENABLED = 0x2c7cf000;
export const MAX_SESSIONS_14 = 0x14e9cd29;
export const MAX_SESSIONS_07 = 0xc671706a;
export const ENABLED_02 = 0x2b603742;

/** For each limit of a session: the setting with its first value, and the types of its two capsules. */
export const LIMITS = {
  data: { setting: 0x2b61, raise: 0x190b4d3d, blocked: 0x190b4d41 },
  bidirectional: { setting: 0x2b65, raise: 0x190b4d3f, blocked: 0x190b4d43 },
  unidirectional: { setting: 0x2b64, raise: 0x190b4d40, blocked: 0x190b4d44 },
} as const;
export type LimitName = keyof typeof LIMITS;
export const LIMIT_NAMES = Object.keys(LIMITS) as LimitName[];

export const BIDIRECTIONAL_STREAM = 0x41;
const UNIDIRECTIONAL_STREAM = 0x54;

export const BUFFERED_STREAM_REJECTED = 0x3994bd84;
export const SESSION_GONE = 0x170d7b68;
export const FLOW_CONTROL_ERROR = 0x045d4487;
export const ALPN_ERROR = 0x0817b3dd;

const FIRST_APPLICATION_CODE = 0x52e4a40fa8db;
const LAST_APPLICATION_CODE = 0x52e5ac983162;
/** HTTP/3 reserves one code in this many (RFC 9114 §8.1), and the mapping skips those. */
const RESERVED_EVERY = 0x1f;

export function toHttpCode(code: number): number {
  return FIRST_APPLICATION_CODE + code + Math.floor(code / (RESERVED_EVERY - 1));
}

/** Null for a code that is not the application's. */
export function fromHttpCode(code: number): number | null {
  if (code < FIRST_APPLICATION_CODE || code > LAST_APPLICATION_CODE) return null;
  const offset = code - FIRST_APPLICATION_CODE;
  return offset % RESERVED_EVERY === RESERVED_EVERY - 1 ? null : offset - Math.floor(offset / RESERVED_EVERY);
}

// What names the session, at the start of a stream (draft 02 §4.1, §4.2) and of a datagram (RFC 9297 §2.1).
const STREAM_ID_STEP = 4;
/** The first byte of the integers from 2^60 up. */
const ABOVE_QUARTER_IDS = 0xd0;

const typeOf = (bidirectional: boolean): number =>
  bidirectional ? BIDIRECTIONAL_STREAM : UNIDIRECTIONAL_STREAM;

/** QUIC integers, and then a copy of `rest`. */
export function prefixed(integers: readonly number[], rest: ArrayLike<number> = []): Uint8Array {
  const bytes = new Uint8Array(integers.reduce((sum, value) => sum + varintLength(value), rest.length));
  bytes.set(
    rest,
    integers.reduce((at, value) => writeVarint(bytes, at, value), 0),
  );
  return bytes;
}

export function streamHeader(bidirectional: boolean, sessionId: number): Uint8Array {
  return prefixed([typeOf(bidirectional), sessionId]);
}

/** Undefined while `bytes` is too short to tell, and `http` for a stream of any other type. */
export function parseStreamHeader(
  bytes: Uint8Array,
  bidirectional: boolean,
): { sessionId: number; length: number } | 'http' | undefined {
  const typeLength = varintLengthAt(bytes[0] ?? 0);
  if (bytes.length < typeLength) return undefined;
  if (readVarint(bytes, 0) !== typeOf(bidirectional)) return 'http';
  const length = typeLength + varintLengthAt(bytes[typeLength] ?? 0);
  if (bytes.length < length) return undefined;
  // From the last byte, as the value may be rounded.
  if (bytes[length - 1] % STREAM_ID_STEP !== 0)
    throw new Violation('H3_ID_ERROR', 'a session ID names no request stream');
  return { sessionId: readVarint(bytes, typeLength), length };
}

export function datagramOverhead(sessionId: number): number {
  return varintLength(sessionId / STREAM_ID_STEP);
}

export function emitDatagram(sessionId: number, payload: Uint8Array): Uint8Array {
  return prefixed([sessionId / STREAM_ID_STEP], payload);
}

export function parseDatagram(bytes: Uint8Array): { sessionId: number; payload: Uint8Array } {
  const length = varintLengthAt(bytes[0] ?? 0);
  if (bytes.length < length || bytes[0] >= ABOVE_QUARTER_IDS) {
    throw new Violation('H3_DATAGRAM_ERROR', 'a datagram names no stream');
  }
  return { sessionId: readVarint(bytes, 0) * STREAM_ID_STEP, payload: bytes.subarray(length) };
}

// Capsules (RFC 9297 §3.2) are the body of a session's CONNECT request and of its response.
const DATAGRAM = 0x00;
const CLOSE_SESSION = 0x2843;
const DRAIN_SESSION = 0x78ae;

/** The limits of one stream, which only WebTransport over HTTP/2 may send. */
const FORBIDDEN = [0x190b4d3e, 0x190b4d42];

const limitOf = (type: number): LimitName | undefined =>
  LIMIT_NAMES.find((name) => type === LIMITS[name].raise || type === LIMITS[name].blocked);

const MAX_VARINT_LENGTH = 8;
const CODE_LENGTH = 4;
const MAX_REASON_LENGTH = 1024;
/** A longer one is skipped, as the network might have dropped it. */
const MAX_DATAGRAM_LENGTH = 2048;

export interface CapsuleHandler {
  onClose(info: Required<WebTransportCloseInfo>): void;
  onDrain(): void;
  onDatagram(payload: Uint8Array): void;
  onForbidden(): void;
  /** Without it, the capsules of flow control are skipped. A number would round the values that must be compared. */
  onLimit?(name: LimitName, limit: bigint, isBlocked: boolean): void;
}

export function closeCapsule(closeCode: number, reason: string): Uint8Array {
  const value = new Uint8Array(CODE_LENGTH + MAX_REASON_LENGTH);
  writeU32(value, 0, closeCode);
  const length = CODE_LENGTH + new TextEncoder().encodeInto(reason, value.subarray(CODE_LENGTH)).written;
  return prefixed([CLOSE_SESSION, length], value.subarray(0, length));
}

export function drainCapsule(): Uint8Array {
  return prefixed([DRAIN_SESSION, 0]);
}

export function limitCapsule(type: number, limit: number): Uint8Array {
  return prefixed([type, varintLength(limit), limit]);
}

/** Takes a body cut anywhere, and throws `malformed`. Unknown capsules are skipped, and take no memory. */
export class CapsuleReader {
  readonly #handler: CapsuleHandler;
  readonly #varint = new VarintReader();
  #type: number | undefined;
  #missing = 0;
  #value: Uint8Array | undefined;
  #isClosed = false;

  constructor(handler: CapsuleHandler) {
    this.#handler = handler;
  }

  read(bytes: Uint8Array, at: number, end: number): void {
    while (at < end) {
      if (this.#isClosed) throw malformed('data follows the capsule that closes the session');
      if (this.#missing > 0) {
        const count = Math.min(this.#missing, end - at);
        this.#value?.set(bytes.subarray(at, at + count), this.#value.length - this.#missing);
        at += count;
        this.#missing -= count;
        if (this.#missing === 0) this.#finish();
      } else if (this.#varint.push(bytes[at++])) {
        if (this.#type === undefined) this.#type = this.#varint.value;
        else this.#begin(this.#varint.value);
      }
    }
  }

  /** RFC 9297 §3.3 */
  end(): void {
    if (this.#type !== undefined || this.#varint.partial) throw malformed('the last capsule is cut short');
  }

  #begin(length: number): void {
    const isClose = this.#type === CLOSE_SESSION;
    const isLimit = this.#handler.onLimit && limitOf(this.#type!);
    const isWrong = isClose
      ? length < CODE_LENGTH || length > CODE_LENGTH + MAX_REASON_LENGTH
      : isLimit
        ? length > MAX_VARINT_LENGTH
        : this.#type === DRAIN_SESSION && length > 0;
    if (isWrong) throw malformed(`a capsule of type ${this.#type} cannot have ${length} bytes`);
    if (FORBIDDEN.includes(this.#type!)) this.#handler.onForbidden();
    if (isClose || isLimit || (this.#type === DATAGRAM && length <= MAX_DATAGRAM_LENGTH))
      this.#value = new Uint8Array(length);
    this.#missing = length;
    if (length === 0) this.#finish();
  }

  #finish(): void {
    const type = this.#type!;
    const value = this.#value;
    this.#type = this.#value = undefined;
    if (type === DRAIN_SESSION) this.#handler.onDrain();
    if (!value) return;
    if (type === DATAGRAM) return this.#handler.onDatagram(value);
    if (type !== CLOSE_SESSION) {
      if (value.length !== varintLengthAt(value[0] ?? 0)) throw malformed('a limit must be one integer');
      const name = limitOf(type)!;
      const limit = value.reduce((sum, byte, at) => (sum << 8n) | BigInt(at ? byte : byte & 0x3f), 0n);
      return this.#handler.onLimit!(name, limit, type === LIMITS[name].blocked);
    }
    this.#isClosed = true;
    const reason = Buffer.from(value.subarray(CODE_LENGTH));
    if (!isUtf8(reason)) throw malformed('the reason in a closing capsule is not UTF-8');
    this.#handler.onClose({ closeCode: readU32(value, 0), reason: reason.toString() });
  }
}

// `wt-available-protocols` and `wt-protocol` are structured fields (RFC 9651) that hold strings.
const STRING = String.raw`"((?:[ !#-[\]-~]|\\["\\])*)"`;
const PARAMETER = String.raw`; *[a-z*][a-z0-9_.*-]*(?:=(?:${STRING}|[^\s",;]+))?`;
const MEMBER = new RegExp(String.raw`${STRING}(?:${PARAMETER})*(?:[ \t]*,[ \t]*(?!$)|$)`, 'gy');

export function emitProtocols(names: readonly string[]): string {
  return names.map((name) => `"${name.replace(/["\\]/g, '\\$&')}"`).join(', ');
}

/** A field with anything else in it counts as absent. */
export function parseProtocols(field: string | string[] = ''): string[] {
  const members = [...String(field).matchAll(MEMBER)];
  const isWhole = members.reduce((length, [text]) => length + text.length, 0) === field.length;
  return isWhole ? members.map(([, name]) => name.replace(/\\(.)/g, '$1')) : [];
}
