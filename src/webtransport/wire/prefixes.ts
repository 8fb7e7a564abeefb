/** What names the session, at the start of a stream (draft 02 §4.1, §4.2) and of a datagram (RFC 9297 §2.1). */
import { Violation } from '../../http3/errors.ts';
import { VarintReader } from '../../http3/wire/frames.ts';
import { readVarint, varintLength, varintLengthAt, writeVarint } from '../../quic/wire/varint.ts';
import { BIDIRECTIONAL_STREAM, UNIDIRECTIONAL_STREAM } from './codes.ts';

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

export class StreamHeaderReader {
  /** `http` for a stream of any other type. */
  outcome: 'http' | { sessionId: number } | undefined;
  /** The bytes of the type, which HTTP needs back. */
  readonly typeBytes: number[] = [];
  readonly #type: number;
  readonly #varint = new VarintReader();
  #hasType = false;

  constructor(bidirectional: boolean) {
    this.#type = typeOf(bidirectional);
  }

  /** Reads until there is an outcome, and returns the offset reached. */
  read(bytes: Uint8Array, at: number, end: number): number {
    while (at < end && !this.outcome) {
      const byte = bytes[at++];
      if (!this.#hasType) this.typeBytes.push(byte);
      if (!this.#varint.push(byte)) continue;
      if (this.#hasType) {
        // From the last byte, as the value may be rounded.
        if (byte % STREAM_ID_STEP !== 0)
          throw new Violation('H3_ID_ERROR', 'a session ID names no request stream');
        this.outcome = { sessionId: this.#varint.value };
      } else if (this.#varint.value === this.#type) this.#hasType = true;
      else this.outcome = 'http';
    }
    return at;
  }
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
