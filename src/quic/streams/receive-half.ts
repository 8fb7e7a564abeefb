import type { ControlFrame } from '../connection/control-queue.ts';
import { violation } from '../errors.ts';
import { STOP_SENDING, writeFrame } from '../wire/frames.ts';
import { type ByteConsumer, ReceiveBuffer } from './receive-buffer.ts';
import { ReceiveWindow } from './receive-window.ts';
import type { Stream } from './stream.ts';
import type { Streams } from './streams.ts';

/** The receiving part of a stream (RFC 9000 §3.2). */
export class ReceiveHalf implements ByteConsumer {
  paused = false;
  /** What the application has been told, once it has: the end, or a reset's code. */
  outcome: 'end' | number | undefined;
  /** How many bytes are delivered before the peer's reset is (draft-ietf-quic-reliable-stream-reset). */
  reliableSize = 0;
  /** For WebTransport's flow control: bytes have been stored or dropped, so `onData` has not told of them. */
  onUndelivered: (() => void) | undefined;

  readonly #stream: Stream;
  readonly #streams: Streams;
  readonly #isOpenedByPeer: boolean;
  // A short stream that comes whole needs neither of these.
  #window: ReceiveWindow | undefined;
  #buffer: ReceiveBuffer | undefined;
  #consumedWithoutWindow = 0;
  #finalSize = -1;
  /** False once the application has had the end or a reset, or has asked to stop. */
  #isReading = true;
  #isDelivering = false;
  /** The final size is only where the connection ended, and no end of the stream. */
  #isCut = false;
  #resetCode = -1;
  #stopFrame: ControlFrame | undefined;

  constructor(stream: Stream, streams: Streams, openedByPeer: boolean) {
    this.#stream = stream;
    this.#streams = streams;
    this.#isOpenedByPeer = openedByPeer;
  }

  get consumed(): number {
    return this.#window ? this.#window.consumed : this.#consumedWithoutWindow;
  }

  /** Without a window, either nothing has come or the last frame has. */
  get received(): number {
    return this.#window ? this.#window.received : Math.max(0, this.#finalSize);
  }

  get wasStopped(): boolean {
    return !this.#isReading && this.outcome === undefined && !this.#isCut;
  }

  get isFinished(): boolean {
    return !this.#isReading && this.#finalSize >= 0;
  }

  /** Everything that the application has yet to read is here. */
  get holdsTheRest(): boolean {
    const unread = this.#finalSize - this.consumed;
    if (!this.#isReading || this.#finalSize < 0 || this.#resetCode >= 0) return false;
    return unread === 0 || this.#buffer?.lengthFrom(this.consumed) === unread;
  }

  onData(offset: number, bytes: Uint8Array, start: number, end: number, fin: boolean): void {
    const endOffset = offset + (end - start);
    this.#account(endOffset, fin);
    if (!this.#isReading || this.#isResetDue()) return this.#dropUnread();

    const next = this.consumed;
    if (endOffset > next && end > start) {
      if (offset < next) start = (start + (next - offset)) | 0;
      const isBuffering = this.#buffer !== undefined && !this.#buffer.isEmpty;
      if (offset <= next && !isBuffering && this.#mayDeliver()) {
        this.#isDelivering = true;
        this.consume(bytes, start, end);
        this.#isDelivering = false;
        if (this.#finalSize < 0) return;
      } else {
        (this.#buffer ??= new ReceiveBuffer()).store(Math.max(offset, next), bytes, start, end);
        this.onUndelivered?.();
      }
    }
    this.deliver();
  }

  onReset(errorCode: number, finalSize: number, reliableSize = 0): void {
    this.#account(finalSize, true);
    if (this.#resetCode < 0) {
      this.#resetCode = errorCode;
      this.reliableSize = reliableSize;
    } else if (errorCode !== this.#resetCode && this.#streams.settings.reliableReset) {
      throw violation('STREAM_STATE_ERROR', `stream ${this.#stream.id} changed the code of its reset`);
    }
    this.reliableSize = Math.min(this.reliableSize, reliableSize);
    if (!this.#isReading || this.#isResetDue()) this.#dropUnread();
    this.deliver();
  }

  consume(bytes: Uint8Array, start: number, end: number): void {
    this.#countConsumed(end - start);
    this.#stream.handleData(bytes, start, end);
  }

  /** Gives the application whatever it can have now. */
  deliver(): void {
    if (this.#isDelivering || !this.#isReading || !this.#stream.isAnnounced) return;
    this.#isDelivering = true;
    while (this.#mayDeliver() && this.#buffer?.read(this.consumed, this));
    this.#isDelivering = false;

    if (this.#isResetDue() && this.#isReading) {
      this.#dropUnread();
      this.#isReading = false;
      this.outcome = this.#resetCode;
      this.#stream.handleReset(this.#resetCode);
    } else {
      if (!this.#mayDeliver() || this.consumed !== this.#finalSize) return;
      this.#isReading = false;
      if (!this.#isCut) {
        this.outcome = 'end';
        this.#stream.scope.call(this.#stream.onEnd, this.#stream);
      }
    }
    this.#stream.closeIfFinished();
  }

  stop(errorCode: number): void {
    if (!this.#isReading) return;
    this.#isReading = false;
    // §3.5: with the final size known, all that could still come is retransmission.
    if (this.#finalSize < 0) {
      this.#openWindow().close();
      const { id } = this.#stream;
      this.#stopFrame = this.#streams.control.create((bytes, at) =>
        writeFrame(bytes, at, STOP_SENDING, id, errorCode),
      );
      if (this.#stream.isAdmitted) this.#stopFrame.schedule();
    }
    this.#dropUnread();
  }

  setUnread(count: number): void {
    this.#window?.setUnread(count);
  }

  rewind(): void {
    this.#stopFrame?.withdraw();
  }

  onAdmitted(): void {
    this.#stopFrame?.schedule();
  }

  /** The connection has closed. What came in order can still be delivered. */
  cut(): void {
    this.#isCut = true;
    this.#finalSize = this.consumed + (this.#buffer?.lengthFrom(this.consumed) ?? 0);
  }

  /** The connection has closed, and nothing more is delivered. */
  abort(): void {
    this.#isReading = false;
    this.#finalSize = this.received;
    this.#buffer?.discard();
  }

  #isResetDue(): boolean {
    return this.#resetCode >= 0 && this.consumed >= this.reliableSize;
  }

  #mayDeliver(): boolean {
    return this.#isReading && !this.paused && this.#stream.isAnnounced;
  }

  /** Checks a frame's end against the final size (§4.5) and both windows (§4.1). */
  #account(endOffset: number, isFinal: boolean): void {
    const fresh = endOffset - this.received;
    if ((this.#finalSize >= 0 && fresh > 0) || (isFinal && fresh < 0)) {
      throw violation('FINAL_SIZE_ERROR', `stream ${this.#stream.id} changed its final size`);
    }
    // A stream's own share is credit that it had from the start, and that it borrowed from nobody.
    const isWhole = (isFinal || this.#finalSize >= 0) && endOffset <= this.#streams.budget.share;
    const window = isWhole ? this.#window : this.#openWindow();
    if (isFinal) {
      this.#finalSize = endOffset;
      window?.close();
      this.#stopFrame?.cancel();
    }
    if (fresh <= 0) return;
    window?.receive(fresh);
    this.#streams.window.receive(fresh);
    // Stream credit is what bounds memory. Held back here, one stream's bytes would starve another's reader.
    this.#streams.window.consume(fresh);
  }

  #openWindow(): ReceiveWindow {
    if (this.#window) return this.#window;
    const streams = this.#streams;
    const { streamWindow, maxStreamWindow } = streams.settings;
    // The application itself bounds the number of streams that it opens.
    const budget = this.#isOpenedByPeer ? streams.budget : undefined;
    return (this.#window = new ReceiveWindow(
      streams,
      this.#stream.id,
      streamWindow,
      maxStreamWindow,
      budget,
    ));
  }

  #countConsumed(count: number): void {
    if (this.#window) this.#window.consume(count);
    else this.#consumedWithoutWindow += count;
  }

  #dropUnread(): void {
    this.#buffer?.discard();
    this.#countConsumed(this.received - this.consumed);
    this.onUndelivered?.();
    this.#stream.closeIfFinished();
  }
}
