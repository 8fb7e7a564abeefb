import { WIDE_ZERO } from '../../common/runtime.ts';
import type { ControlFrame, ControlQueue } from '../connection/control-queue.ts';
import type { PacketDraft } from '../connection/packet-draft.ts';
import { DATA_BLOCKED, writeFrame } from '../wire/frames.ts';
import { MAX_UNACKNOWLEDGED_BYTES } from '../wire/limits.ts';
import type { SendHalf } from './send-half.ts';

/** The longest STREAM frame header, and a few bytes to make it worthwhile. */
const MIN_FRAME_ROOM = 32;
const FRAMES_PER_TURN = 16;
export const DEFAULT_URGENCY = 3;

/** Within a group, a higher order goes first. Streams outside the group keep their turns. */
export interface Rank {
  readonly group: object;
  readonly order: number;
  /** These first bytes wait for no order, as a peer gives up on a stream that does not say what it is. */
  readonly headerLength: number;
}

/** Decides whose bytes go next, and holds the connection's credit to send (RFC 9000 §2.3, §4.1). */
export class SendScheduler {
  /** Retransmissions and bare FINs. They go first. */
  readonly needingNoCredit = new StreamList();
  /** These take turns, as far as their priorities are equal. */
  readonly withNewData = new StreamList();
  /** Halves whose writers are told to go on, once no packet is half built. */
  readonly drained: SendHalf[] = [];
  /** The STREAM_DATA_BLOCKED of each half that waits for credit. */
  readonly blockedFrames = new Set<ControlFrame>();
  unacknowledged = WIDE_ZERO;
  bytesResent = 0;

  readonly #control: ControlQueue;
  #sent = WIDE_ZERO;
  #limit = WIDE_ZERO;
  #current: SendHalf | undefined;
  #framesLeftInTurn = 0;
  /** How many of `withNewData` have a priority of their own. With none, a turn needs no search. */
  #prioritised = 0;
  #blockedFrame: ControlFrame | undefined;

  constructor(control: ControlQueue) {
    this.#control = control;
  }

  get hasData(): boolean {
    return this.needingNoCredit.size > 0 || (this.withNewData.size > 0 && this.#credit() > 0);
  }

  /** Data waits for the peer's credit. */
  get isBlocked(): boolean {
    return this.blockedFrames.size > 0 || this.#lacksCredit();
  }

  repeatBlocked(): void {
    if (this.#lacksCredit()) this.#reportBlocked().schedule();
    else this.blockedFrames.values().next().value?.schedule();
  }

  raiseLimit(limit: number): void {
    if (limit > this.#limit) this.#setLimit(limit);
  }

  /** Starts again with no credit, as the server has rejected what was sent early. */
  rewind(): void {
    this.#sent = this.unacknowledged = 0;
    this.#setLimit(0);
  }

  move(half: SendHalf, queue: StreamList | undefined): void {
    if (half.queue === queue) return;
    if (half === this.#current) this.#current = undefined;
    if (half.urgency !== DEFAULT_URGENCY || !half.isIncremental || half.rank?.order) {
      if (queue === this.withNewData) this.#prioritised++;
      else if (half.queue === this.withNewData) this.#prioritised--;
    }
    if (queue === this.withNewData && this.#current && half.urgency < this.#current.urgency)
      this.#framesLeftInTurn = 0;
    half.queue?.delete(half);
    half.queue = queue;
    queue?.add(half);
    // Whatever the first in a queue waits for, those behind it wait for too.
    if (queue?.size === 1) this.#control.wake();
  }

  prioritise(half: SendHalf, urgency: number, isIncremental: boolean): void {
    const { queue } = half;
    this.move(half, undefined);
    half.urgency = urgency;
    half.isIncremental = isIncremental;
    this.move(half, queue);
  }

  rank(half: SendHalf, rank: Rank): void {
    const { queue } = half;
    this.move(half, undefined);
    half.rank = rank;
    this.move(half, queue);
  }

  fill(packet: PacketDraft): void {
    while (packet.room >= MIN_FRAME_ROOM && this.hasData) {
      const half = this.needingNoCredit.first ?? this.#whoseTurn();
      half.writeFrame(packet, half.rank ? this.#creditOfRanked(half) : this.#credit());
    }
    if (this.#lacksCredit()) this.#reportBlocked();
  }

  /** The half that is in the middle of its turn, unless something goes before it. */
  get current(): SendHalf | undefined {
    return this.needingNoCredit.size > 0 ? undefined : this.#current;
  }

  /** How many more frames of `length` new bytes the current half may send. */
  countFrames(length: number): number {
    const inTurn = this.withNewData.size === 1 ? Infinity : this.#framesLeftInTurn - 1;
    return Math.min(inTurn, Math.floor(Math.min(this.#current!.newLength, this.#credit()) / length));
  }

  onFramesSent(count: number, length: number): void {
    if (this.withNewData.size > 1) this.#framesLeftInTurn -= count;
    this.#current!.onNewSent(count * length);
    if (this.#lacksCredit()) this.#reportBlocked();
  }

  countSent(length: number, isResend: boolean): void {
    if (isResend) {
      this.bytesResent += length;
    } else {
      this.#sent += length;
      this.unacknowledged += length;
    }
  }

  notifyDrained(): void {
    while (this.drained.length > 0) {
      const { stream, takesWrites } = this.drained.pop()!;
      if (takesWrites) stream.scope.call(stream.onDrain, stream);
    }
  }

  #setLimit(limit: number): void {
    this.#limit = limit;
    this.#blockedFrame?.cancel();
    this.#blockedFrame = undefined;
  }

  #credit(): number {
    return Math.min(this.#limit - this.#sent, MAX_UNACKNOWLEDGED_BYTES - this.unacknowledged);
  }

  /** A turn that was had for a header ends with it. */
  #creditOfRanked(half: SendHalf): number {
    const headerLeft = half.rank!.headerLength - half.newOffset;
    if (headerLeft <= 0 || this.#prioritised === 0) return this.#credit();
    this.#framesLeftInTurn = 0;
    return Math.min(headerLeft, this.#credit());
  }

  #whoseTurn(): SendHalf {
    const current = this.#current;
    if (current) {
      if (this.withNewData.size === 1 || --this.#framesLeftInTurn > 0) return current;
      this.withNewData.sendToBack(current);
    }
    this.#framesLeftInTurn = FRAMES_PER_TURN;
    return (this.#current = this.#prioritised > 0 ? this.#mostUrgent() : this.withNewData.first!);
  }

  /** RFC 9218 §10. A half that is not incremental gives its turn to the oldest of its kind, so neither kind starves. */
  #mostUrgent(): SendHalf {
    const waiting = this.withNewData;
    let next = waiting.first!;
    for (let half = waiting.first; half; half = half.next) if (half.urgency < next.urgency) next = half;
    if (next.rank) return next.newOffset < next.rank.headerLength ? next : this.#highestOfGroup(next);
    if (next.isIncremental) return next;
    waiting.sendToBack(next);
    for (let half = waiting.first; half; half = half.next)
      if (half.urgency === next.urgency && !half.isIncremental && half.stream.id < next.stream.id)
        next = half;
    return next;
  }

  /** A half gives its turn to the highest of its group, and keeps its place only if that is itself. */
  #highestOfGroup(giver: SendHalf): SendHalf {
    let next = giver;
    for (let half = this.withNewData.first; half; half = half.next)
      if (half.rank?.group === giver.rank!.group && half.rank.order > next.rank!.order) next = half;
    if (next !== giver) this.withNewData.sendToBack(giver);
    return next;
  }

  #lacksCredit(): boolean {
    return this.#sent === this.#limit && this.withNewData.size > 0;
  }

  #reportBlocked(): ControlFrame {
    return (this.#blockedFrame ??= this.#control.send((bytes, at) =>
      writeFrame(bytes, at, DATA_BLOCKED, this.#limit),
    ));
  }
}

/** A doubly linked list. Its members hold the links, so it allocates nothing. */
export class StreamList {
  size = 0;
  first: SendHalf | undefined = undefined;
  #last: SendHalf | undefined = undefined;

  add(half: SendHalf): void {
    half.previous = this.#last;
    if (this.#last) this.#last.next = half;
    else this.first = half;
    this.#last = half;
    this.size++;
  }

  /** It must be in this list. */
  delete(half: SendHalf): void {
    const { previous, next } = half;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    half.previous = half.next = undefined;
    this.size--;
  }

  sendToBack(half: SendHalf): void {
    this.delete(half);
    this.add(half);
  }
}
