import type { SentFrame } from '../recovery/sent-packets.ts';
import type { PacketDraft } from './packet-draft.ts';

/** NEW_CONNECTION_ID is the longest. */
const MAX_CONTROL_FRAME_LENGTH = 64;

/** Returns the offset after the frame. It runs at each sending, so a repeat carries the newest value. */
type FrameWriter = (bytes: Uint8Array, at: number, now: number) => number;

/** A small frame that is sent again until it is acknowledged or cancelled (RFC 9000 §13.3). */
export class ControlFrame implements SentFrame {
  readonly write: FrameWriter;
  readonly #queue: ControlQueue;
  readonly #onDelivered: (() => void) | undefined;
  #isWaiting = false;
  #isCancelled = false;

  constructor(queue: ControlQueue, write: FrameWriter, onDelivered?: () => void) {
    this.#queue = queue;
    this.write = write;
    this.#onDelivered = onDelivered;
  }

  schedule(): void {
    if (this.#isWaiting || this.#isCancelled) return;
    this.#isWaiting = true;
    this.#queue.waiting.add(this);
    this.#queue.wake();
  }

  /** Takes it out of the queue until it is scheduled again. */
  withdraw(): void {
    if (this.#isWaiting) this.#queue.waiting.delete(this);
    this.#isWaiting = false;
  }

  cancel(): void {
    this.#isCancelled = true;
    this.withdraw();
  }

  onAcked(): void {
    if (!this.#isCancelled) this.#onDelivered?.();
  }

  onLost(): void {
    this.schedule();
  }
}

/** Each piece of state has one frame, which waits here at most once, so a peer cannot make this grow. */
export class ControlQueue {
  readonly waiting = new Set<ControlFrame>();
  readonly wake: () => void;

  constructor(wake: () => void) {
    this.wake = wake;
  }

  create(write: FrameWriter, onDelivered?: () => void): ControlFrame {
    return new ControlFrame(this, write, onDelivered);
  }

  send(write: FrameWriter, onDelivered?: () => void): ControlFrame {
    const frame = this.create(write, onDelivered);
    frame.schedule();
    return frame;
  }

  fill(packet: PacketDraft, now: number): void {
    for (const frame of this.waiting) {
      if (packet.room < MAX_CONTROL_FRAME_LENGTH) return;
      frame.withdraw();
      packet.at = frame.write(packet.bytes, packet.at, now);
      packet.addFrame(frame);
    }
  }
}
