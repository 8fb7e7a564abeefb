/** The streams of one kind that the peer opens. Each stays paused until the application takes it. */
import { SESSION_GONE } from '../wire/codes.ts';
import { DataStream, type StreamOwner } from './data-stream.ts';
import { abandon, type ParkedStream } from './parked-stream.ts';

/** A stream that is reset while it waits lets the peer open another, so these need a limit of their own. */
const MAX_RESET_STREAMS = 100;

export class IncomingStreams<T> {
  readonly readable: ReadableStream<T>;
  readonly #owner: StreamOwner;
  readonly #present: (stream: DataStream) => T;
  #controller!: ReadableStreamDefaultController<T>;
  #waiting: ParkedStream[] = [];
  #isWanted = false;
  #isOver = false;

  constructor(owner: StreamOwner, present: (stream: DataStream) => T) {
    this.#owner = owner;
    this.#present = present;
    this.readable = new ReadableStream<T>(
      {
        start: (controller) => void (this.#controller = controller),
        pull: () => {
          this.#isWanted = true;
          if (this.#waiting.length > 0) this.#handOver(this.#waiting.shift()!);
        },
        cancel: () => this.#refuseAll(),
      },
      { highWaterMark: 0 },
    );
  }

  add(stream: ParkedStream): void {
    if (this.#isOver) return abandon(stream.quic, SESSION_GONE);
    if (this.#isWanted) return this.#handOver(stream);
    let resets = 0;
    this.#waiting = this.#waiting.filter(({ isClosed }) => !isClosed || ++resets < MAX_RESET_STREAMS);
    this.#waiting.push(stream);
  }

  /** After an orderly close, the streams that were waiting can still be taken. */
  end(error?: Error): void {
    if (this.#isOver) return;
    if (error) this.#controller.error(error);
    else {
      for (const stream of this.#waiting.splice(0)) this.#handOver(stream);
      this.#controller.close();
    }
    this.#refuseAll();
  }

  #handOver({ quic, firstBytes }: ParkedStream): void {
    this.#isWanted = false;
    this.#controller.enqueue(this.#present(new DataStream(quic, this.#owner, firstBytes)));
  }

  #refuseAll(): void {
    this.#isOver = true;
    for (const { quic } of this.#waiting.splice(0)) abandon(quic, SESSION_GONE);
  }
}
