/** Capsules (RFC 9297 §3.2), which are the body of a session's CONNECT request and of its response. */
import { readU32, writeU32 } from '../../common/bytes.ts';
import { malformed } from '../../http3/errors.ts';
import { VarintReader } from '../../http3/wire/frames.ts';
import type { WebTransportCloseInfo } from '../api.ts';
import { prefixed } from './prefixes.ts';

const DATAGRAM = 0x00;
const CLOSE_SESSION = 0x2843;
const DRAIN_SESSION = 0x78ae;

const CODE_LENGTH = 4;
const MAX_REASON_LENGTH = 1024;
/** A longer one is skipped, as the network might have dropped it. */
const MAX_DATAGRAM_LENGTH = 2048;

export interface CapsuleHandler {
  onClose(info: Required<WebTransportCloseInfo>): void;
  onDrain(): void;
  onDatagram(payload: Uint8Array): void;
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
    const isWrong = isClose
      ? length < CODE_LENGTH || length > CODE_LENGTH + MAX_REASON_LENGTH
      : this.#type === DRAIN_SESSION && length > 0;
    if (isWrong) throw malformed(`a capsule of type ${this.#type} cannot have ${length} bytes`);
    if (isClose || (this.#type === DATAGRAM && length <= MAX_DATAGRAM_LENGTH))
      this.#value = new Uint8Array(length);
    this.#missing = length;
    if (length === 0) this.#finish();
  }

  #finish(): void {
    const type = this.#type;
    const value = this.#value;
    this.#type = this.#value = undefined;
    if (type === DRAIN_SESSION) this.#handler.onDrain();
    if (!value) return;
    if (type === DATAGRAM) return this.#handler.onDatagram(value);
    this.#isClosed = true;
    const reason = Buffer.from(value.subarray(CODE_LENGTH)).toString();
    this.#handler.onClose({ closeCode: readU32(value, 0), reason });
  }
}
