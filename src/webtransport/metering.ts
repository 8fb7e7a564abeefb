/** Counts one stream's bytes towards the data limits of its session. The stream's header is free. */
import { EMPTY } from '../common/bytes.ts';
import { ignore } from '../common/runtime.ts';
import type { ByteSink, ByteSource } from '../quic/api.ts';
import type { Stream } from '../quic/streams/stream.ts';
import type { Credit, Grant, Spender } from './flow-control.ts';

/** Credit is taken a piece at a time, so that a long write which QUIC holds back leaves some for other streams. */
const PIECE_LENGTH = 64 << 10;

/** Passes a stream's bytes to QUIC as the session's credit allows. Its writer must wait for `onDrain`. */
export class MeteredSink implements ByteSink, Spender {
  onDrain: () => void = ignore;

  readonly #stream: Stream;
  readonly #credit: Credit;
  readonly #headerLength: number;
  #held: Uint8Array = EMPTY;
  #paid = 0;

  constructor(stream: Stream, credit: Credit, headerLength: number) {
    this.#stream = stream;
    this.#credit = credit;
    this.#headerLength = headerLength;
    stream.onDrain = () => this.resume();
  }

  get sendOrder(): number {
    return this.#stream.sender?.rank?.order ?? 0;
  }

  write(chunk: Uint8Array): boolean {
    let hasRoom = this.#stream.sender!.isActive;
    while (hasRoom && chunk.length > 0) {
      const count = this.#credit.take(Math.min(chunk.length, PIECE_LENGTH));
      if (count === 0) this.#credit.wait(this);
      hasRoom = count > 0 && this.#stream.write(chunk.subarray(0, count));
      this.#paid += count;
      chunk = count < chunk.length ? chunk.subarray(count) : EMPTY;
    }
    this.#held = chunk;
    return hasRoom;
  }

  end(): void {
    this.#stream.end();
  }

  resume(): void {
    if (this.write(this.#held)) this.onDrain();
  }

  /** The stream has finished. The peer counts only the bytes up to its final size. */
  settle(): void {
    const unsent = this.#paid - Math.max(0, this.#stream.sender!.newOffset - this.#headerLength);
    this.#held = EMPTY;
    this.#credit.forget(this);
    this.#credit.giveBack(unsent);
  }
}

/** Stands between a stream and its reader. Bytes are freed when they are read, or dropped by a reset or a stop. */
export class MeteredSource implements ByteSource {
  readonly #stream: Stream;
  readonly #grant: Grant;
  /** Offsets in the stream, up to which the grant has been told. */
  #received: number;
  #freed: number;
  #unread = 0;

  constructor(stream: Stream, grant: Grant, headerLength: number) {
    this.#stream = stream;
    this.#grant = grant;
    this.#received = this.#freed = headerLength;
    stream.receiver!.onUndelivered = () => this.#report();
  }

  set onData(handler: ByteSource['onData']) {
    this.#stream.onData = handler;
  }

  set onEnd(handler: ByteSource['onEnd']) {
    this.#stream.onEnd = handler;
  }

  pause(): void {
    this.#stream.pause();
  }

  /** A read is waiting. */
  resume(): void {
    this.#grant.starving.add(this);
    this.#stream.resume();
    this.#report();
  }

  setUnread(count: number): void {
    this.#grant.starving.delete(this);
    this.#stream.setUnread((this.#unread = count));
    this.#report();
  }

  #report(): void {
    const { received, consumed } = this.#stream.receiver!;
    const fresh = Math.max(0, received - this.#received);
    const freed = Math.max(0, consumed - this.#unread - this.#freed);
    this.#received += fresh;
    this.#freed += freed;
    this.#grant.count(fresh, freed);
  }
}
