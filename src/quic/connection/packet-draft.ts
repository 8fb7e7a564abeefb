import { EMPTY } from '../../common/bytes.ts';
import { type PayloadCipher, TAG_LENGTH } from '../../crypto/provider.ts';
import {
  ACK_ELICITING,
  HAS_FIN,
  IN_FLIGHT,
  type PacketContents,
  type SentFrame,
  type SentStream,
} from '../recovery/sent-packets.ts';
import { PADDING, PING } from '../wire/frames.ts';
import { isLongHeader, SAMPLE_OFFSET, setLongLength, writePacketNumber } from '../wire/header.ts';

/** A packet being written, in the slot that it will leave from. Drafts are reused. */
export class PacketDraft implements PacketContents {
  bytes: Uint8Array = EMPTY;
  start = 0;
  numberAt = 0;
  payloadStart = 0;
  /** Where the next frame goes, and where frames must end. */
  at = 0;
  end = 0;
  number = 0;

  flags = 0;
  stream: SentStream | undefined = undefined;
  streamOffset = 0;
  streamLength = 0;
  frames: SentFrame[] | undefined = undefined;

  /** Takes over from a header that is written up to its packet number. */
  begin(
    bytes: Uint8Array,
    start: number,
    numberAt: number,
    limit: number,
    number: number,
    numberLength: number,
  ): void {
    bytes[start] |= numberLength - 1;
    this.bytes = bytes;
    this.start = start;
    this.numberAt = numberAt;
    this.number = number;
    this.at = this.payloadStart = writePacketNumber(bytes, numberAt, number, numberLength);
    this.end = limit - TAG_LENGTH;
    this.flags = 0;
    this.stream = this.frames = undefined;
  }

  get room(): number {
    return this.end - this.at;
  }

  get isEmpty(): boolean {
    return this.at === this.payloadStart;
  }

  get isAckEliciting(): boolean {
    return (this.flags & ACK_ELICITING) !== 0;
  }

  get payload(): Uint8Array {
    return this.bytes.subarray(this.payloadStart, this.at);
  }

  /** Where the packet will end once sealed. */
  get sealedEnd(): number {
    return this.at + TAG_LENGTH;
  }

  markAckEliciting(): void {
    this.flags |= IN_FLIGHT | ACK_ELICITING;
  }

  /** Tells `frame` of this packet's fate, if an acknowledgment comes. */
  watch(frame: SentFrame): void {
    (this.frames ??= []).push(frame);
  }

  addFrame(frame: SentFrame): void {
    this.markAckEliciting();
    this.watch(frame);
  }

  addStreamRange(stream: SentStream, offset: number, length: number, fin: boolean): void {
    if (this.stream) return this.addFrame(new StreamRange(stream, offset, length, fin));
    this.flags |= IN_FLIGHT | ACK_ELICITING | (fin ? HAS_FIN : 0);
    this.stream = stream;
    this.streamOffset = offset;
    this.streamLength = length;
  }

  writePing(type = PING): void {
    this.bytes[this.at++] = type;
    this.markAckEliciting();
  }

  padTo(sealedEnd: number): void {
    if (sealedEnd <= this.sealedEnd) return;
    this.bytes.fill(PADDING, this.at, sealedEnd - TAG_LENGTH);
    this.at = sealedEnd - TAG_LENGTH;
  }

  /** RFC 9001 §5.4.2: even the shortest packet must have a whole sample. */
  padForSample(): void {
    this.padTo(this.numberAt + SAMPLE_OFFSET + TAG_LENGTH);
  }

  seal(cipher: PayloadCipher): void {
    if (isLongHeader(this.bytes[this.start])) setLongLength(this.bytes, this.numberAt, this.sealedEnd);
    cipher.seal(this.bytes, this.start, this.payloadStart, this.at, this.number);
  }
}

/** A packet's second and later stream ranges. */
class StreamRange implements SentFrame {
  readonly #stream: SentStream;
  readonly #offset: number;
  readonly #length: number;
  readonly #fin: boolean;

  constructor(stream: SentStream, offset: number, length: number, fin: boolean) {
    this.#stream = stream;
    this.#offset = offset;
    this.#length = length;
    this.#fin = fin;
  }

  onAcked(): void {
    this.#stream.onAcked(this.#offset, this.#length, this.#fin);
  }

  onLost(): void {
    this.#stream.onLost(this.#offset, this.#length, this.#fin);
  }
}
