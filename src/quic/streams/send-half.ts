import { EMPTY } from '../../common/bytes.ts';
import { RingstackError } from '../../common/errors.ts';
import type { ControlFrame, ControlQueue } from '../connection/control-queue.ts';
import type { PacketDraft } from '../connection/packet-draft.ts';
import type { SentFrame, SentStream } from '../recovery/sent-packets.ts';
import * as Frame from '../wire/frames.ts';
import { varintLength, writeVarint } from '../wire/varint.ts';
import { SendBuffer } from './send-buffer.ts';
import { DEFAULT_URGENCY, type Rank, type SendScheduler, type StreamList } from './send-scheduler.ts';
import type { Stream } from './stream.ts';
import type { Streams } from './streams.ts';

/** Unsent bytes at which `write` asks for a pause, and at which `onDrain` ends it. */
const HIGH_WATER = 256 * 1024;
const LOW_WATER = 128 * 1024;

/** The sending part of a stream (RFC 9000 §3.1). */
export class SendHalf implements SentStream, SentFrame {
  /** The scheduler's list that holds it, if one does, and its neighbours there. */
  queue: StreamList | undefined;
  previous: SendHalf | undefined;
  next: SendHalf | undefined;
  urgency = DEFAULT_URGENCY;
  isIncremental = true;
  rank: Rank | undefined;
  /** The stream's first bytes, if a reset must still deliver them. They have to fit in a control frame. */
  reliableHeader: Uint8Array | undefined;
  isFinished = false;
  /** Waits for the handshake. */
  isHeld = false;

  readonly stream: Stream;
  readonly #control: ControlQueue;
  readonly #scheduler: SendScheduler;
  readonly #buffer: SendBuffer;
  #limit: number;
  #isEnded = false;
  #finToSend = false;
  #finAcked = false;
  #isAbandoned = false;
  #owesDrain = false;
  #resetFrame: ControlFrame | undefined;
  #blockedFrame: ControlFrame | undefined;

  constructor(stream: Stream, { control, scheduler }: Streams, limit: number) {
    this.stream = stream;
    this.#control = control;
    this.#scheduler = scheduler;
    this.#buffer = new SendBuffer(stream.scope);
    this.#limit = limit;
  }

  get wasReset(): boolean {
    return this.#resetFrame !== undefined;
  }

  get takesWrites(): boolean {
    return this.isActive && !this.#isEnded;
  }

  get isActive(): boolean {
    return !this.#isAbandoned && !this.isFinished;
  }

  get acknowledged(): number {
    return this.#buffer.acknowledged;
  }

  /** Bytes wait for the peer's acknowledgment or credit, and not only for their turn. */
  get waitsForPeer(): boolean {
    if (this.#buffer.sent > this.#buffer.acknowledged || this.#blockedFrame) return true;
    return this.#unsent() > 0 && !this.#scheduler.hasData;
  }

  write(chunk: Uint8Array, onReleased?: () => void): boolean {
    if (this.#isAbandoned) {
      if (onReleased) this.stream.scope.call(onReleased, undefined);
      return false;
    }
    if (this.#isEnded)
      throw new RingstackError('ERR_STREAM_WRITE_AFTER_END', 'cannot write to a stream after end()');
    this.#buffer.write(chunk, onReleased);
    // More to send never moves a half from one queue to another.
    if (!this.queue) this.reschedule();
    if (this.#unsent() < HIGH_WATER) return true;
    this.#owesDrain = true;
    return false;
  }

  end(): void {
    if (this.#isEnded || this.#isAbandoned) return;
    this.#isEnded = this.#finToSend = true;
    if (!this.queue) this.reschedule();
  }

  reset(errorCode: number): void {
    if (!this.isActive) return;
    this.#resetFrame = this.#control.create(
      (bytes, at) => this.#writeReset(bytes, at, errorCode),
      () => this.#finish(),
    );
    this.#abandon(this.reliableHeader);
  }

  /** The connection has closed. */
  abort(): void {
    this.isFinished = true;
    this.#abandon();
  }

  raiseLimit(limit: number): void {
    if (limit <= this.#limit) return;
    this.#limit = limit;
    this.#unblock();
    this.reschedule();
  }

  /** Starts again with no credit, as the server has rejected what was sent early. */
  rewind(): void {
    this.#buffer.rewind();
    this.#limit = 0;
    this.#finToSend = this.#isEnded;
    this.#unblock();
    this.#resetFrame?.withdraw();
    this.#scheduler.move(this, undefined);
  }

  /** Puts this half in the queue that its state calls for. */
  reschedule(): void {
    if (!this.stream.isAdmitted) return;
    const scheduler = this.#scheduler;
    if (this.#isAbandoned && this.#unsent() === 0) {
      scheduler.move(this, undefined);
      this.#resetFrame?.schedule();
    } else if (this.isHeld) {
      scheduler.move(this, undefined);
    } else if (this.#buffer.hasLost || (this.#finToSend && this.#unsent() === 0)) {
      scheduler.move(this, scheduler.needingNoCredit);
    } else if (this.#unsent() > 0 && this.#buffer.sent < this.#limit) {
      scheduler.move(this, scheduler.withNewData);
    } else {
      scheduler.move(this, undefined);
      if (this.#unsent() > 0) this.#reportBlocked();
    }
  }

  /** Writes one STREAM frame (§19.8), of at most `credit` new bytes. */
  writeFrame(packet: PacketDraft, credit: number): void {
    const { bytes } = packet;
    const buffer = this.#buffer;
    const isResend = buffer.hasLost;
    const offset = buffer.nextOffset;
    const available = isResend
      ? buffer.nextLength
      : Math.min(buffer.nextLength, this.#limit - offset, credit);

    let type = Frame.STREAM;
    let at = writeVarint(bytes, packet.at + 1, this.stream.id);
    if (offset > 0) {
      type |= Frame.STREAM_HAS_OFFSET;
      at = writeVarint(bytes, at, offset);
    }
    // A frame that fills the packet needs no length.
    let length = packet.end - at;
    if (available < length) {
      type |= Frame.STREAM_HAS_LENGTH;
      length = Math.min(available, length - varintLength(available)) | 0;
      at = writeVarint(bytes, at, length);
    }
    const fin = this.#isEnded && offset + length === buffer.written;
    if (fin) this.#finToSend = false;
    bytes[packet.at] = fin ? type | Frame.STREAM_FIN : type;
    buffer.take(length, bytes, at);
    packet.at = at + length;
    // A packet has a place of its own for its first range.
    if (packet.stream && fin && offset === 0) packet.addFrame(this);
    else packet.addStreamRange(this, offset, length, fin);
    this.#afterSending(length, isResend);
  }

  // For a train, which writes the frames itself, of bytes that have never been sent.

  get newOffset(): number {
    return this.#buffer.sent;
  }

  /** The last byte of an ended stream is left for the frame with the FIN. */
  get newLength(): number {
    const buffer = this.#buffer;
    return Math.min(buffer.written - Number(this.#isEnded), this.#limit) - buffer.sent;
  }

  copyNew(length: number, target: Uint8Array, at: number): void {
    this.#buffer.copy(this.#buffer.sent, length, target, at);
  }

  onNewSent(length: number): void {
    this.#buffer.sent += length;
    this.#afterSending(length, false);
  }

  // With no range, these two mean the whole stream. So one that left in a single frame is its own record of that.

  onAcked(offset = 0, length = this.#buffer.written, fin = true): void {
    if (!this.isActive) return;
    const buffer = this.#buffer;
    const hadLost = buffer.hasLost;
    this.#scheduler.unacknowledged -= buffer.onAcked(offset, length);
    if (fin) {
      this.#finAcked = true;
      this.#finToSend = false;
    }
    if (hadLost || (fin && this.queue)) this.reschedule();
    buffer.releaseAcknowledged();
    if (this.#finAcked && buffer.acknowledged === buffer.written && this.isActive) this.#finish();
  }

  onLost(offset = 0, length = this.#buffer.written, fin = true): void {
    if (!this.isActive && this.#unsent() === 0) return;
    this.#buffer.onLost(offset, length);
    if (fin && !this.#finAcked) this.#finToSend = true;
    this.reschedule();
  }

  #afterSending(length: number, isResend: boolean): void {
    this.#scheduler.countSent(length, isResend);
    if (this.#owesDrain && this.#unsent() <= LOW_WATER) {
      this.#owesDrain = false;
      this.#scheduler.drained.push(this);
    }
    this.reschedule();
  }

  #unsent(): number {
    return this.#buffer.written - this.#buffer.sent;
  }

  /** The header goes with each copy of RESET_STREAM_AT, so one acknowledgment covers both. */
  #writeReset(bytes: Uint8Array, at: number, errorCode: number): number {
    const header = this.reliableHeader;
    const fields = [this.stream.id, errorCode, this.#buffer.sent];
    if (!header) return Frame.writeFrame(bytes, at, Frame.RESET_STREAM, ...fields);
    at = Frame.writeFrame(bytes, at, Frame.STREAM | Frame.STREAM_HAS_LENGTH, this.stream.id, header.length);
    at = Frame.writeBytes(bytes, at, header);
    return Frame.writeFrame(bytes, at, Frame.RESET_STREAM_AT, ...fields, header.length);
  }

  /** A `header` that has yet to leave needs credit, so it goes the usual way, and the reset waits for it. */
  #abandon(header: Uint8Array = EMPTY): void {
    const buffer = this.#buffer;
    this.#isAbandoned = true;
    this.#isEnded = this.#finToSend = false;
    this.#unblock();
    this.#scheduler.unacknowledged -= Math.max(buffer.sent, header.length) - buffer.acknowledged;
    buffer.discard();
    if (buffer.sent < header.length) buffer.restart(header);
    this.reschedule();
  }

  #reportBlocked(): void {
    if (this.#blockedFrame) return;
    this.#blockedFrame = this.#control.send((bytes, at) =>
      Frame.writeFrame(bytes, at, Frame.STREAM_DATA_BLOCKED, this.stream.id, this.#limit),
    );
    this.#scheduler.blockedFrames.add(this.#blockedFrame);
  }

  #unblock(): void {
    if (!this.#blockedFrame) return;
    this.#blockedFrame.cancel();
    this.#scheduler.blockedFrames.delete(this.#blockedFrame);
    this.#blockedFrame = undefined;
  }

  #finish(): void {
    this.isFinished = true;
    this.#resetFrame?.cancel();
    this.stream.closeIfFinished();
  }
}
