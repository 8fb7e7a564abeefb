/** Web streams into the callback interface, with back-pressure. */
import { AsyncResource } from 'node:async_hooks';
import { toError } from '../../common/errors.ts';
import type { ByteSink } from '../api.ts';

/** Takes over the sink's `onDrain`. Its owner calls `fail` when the sink can take no more. */
export class SinkWriter {
  readonly #sink: ByteSink;
  #wake: (() => void) | undefined;
  #onFailure: ((error: Error) => void) | undefined;
  #error: Error | undefined;

  constructor(sink: ByteSink) {
    this.#sink = sink;
    sink.onDrain = () => this.#wake?.();
  }

  fail(error: Error): void {
    if (this.#error) return;
    this.#error = error;
    this.#onFailure?.(error);
    this.#wake?.();
  }

  /**
   * Writes all of `body`, whose chunks are not copied, and ends the sink. If the sink fails, `body` is
   * cancelled and this resolves. It rejects only for a fault of the body. Strings go as UTF-8.
   */
  async pour(body: ReadableStream<unknown>, toBytes = checked): Promise<void> {
    const reader = body.getReader();
    const cancel = (error: Error): void => void reader.cancel(error).catch(() => {});
    if (this.#error) return cancel(this.#error);
    // Cancelling runs the body's own code, which must not see the async context of whatever made the sink fail.
    const context = new AsyncResource('RingstackWriter');
    this.#onFailure = (error) => context.runInAsyncScope(cancel, undefined, error);
    try {
      for (let next = await reader.read(); !this.#error; next = await reader.read()) {
        if (next.done) return this.#sink.end();
        const chunk = typeof next.value === 'string' ? Buffer.from(next.value) : toBytes(next.value);
        if (!this.#sink.write(chunk)) await this.#drained();
      }
    } catch (error) {
      cancel(toError(error));
      throw error;
    }
  }

  /** Chunks are copied, so a writer may reuse its buffer. Closing waits for `delivered`, if that is given. */
  toWritable(
    onAbort: (reason: unknown) => void,
    toBytes = checked,
    delivered?: Promise<void>,
  ): WritableStream<Uint8Array> {
    return new WritableStream({
      start: (controller) => {
        this.#onFailure = (error) => controller.error(error);
        // `abort` itself would wait for a write that is waiting for the peer.
        const signal = signalOf(controller);
        signal.addEventListener('abort', () => {
          onAbort(signal.reason);
          this.#wake?.();
        });
      },
      write: async (chunk, controller) => {
        try {
          if (!this.#sink.write(Buffer.from(toBytes(chunk)))) await this.#drained();
        } catch (error) {
          onAbort(error);
          throw error;
        }
        signalOf(controller).throwIfAborted();
        if (this.#error) throw this.#error;
      },
      close: () => {
        this.#sink.end();
        return delivered;
      },
    });
  }

  #drained(): Promise<void> | undefined {
    return this.#error ? undefined : new Promise((resolve) => (this.#wake = resolve));
  }
}

/** Node's types lack it. */
function signalOf(controller: WritableStreamDefaultController): AbortSignal {
  return (controller as typeof controller & { signal: AbortSignal }).signal;
}

function checked(chunk: unknown): Uint8Array {
  if (chunk instanceof Uint8Array) return chunk;
  throw new TypeError(`a chunk must be a Uint8Array, not ${typeof chunk}`);
}
