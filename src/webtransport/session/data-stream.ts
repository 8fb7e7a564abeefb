/** One of a session's streams, as web streams with WebTransport's errors. */
import { ignore } from '../../common/runtime.ts';
import type { QuicStream } from '../../quic/api.ts';
import { SinkWriter } from '../../quic/streams/sink-writer.ts';
import { SourceReader } from '../../quic/streams/source-reader.ts';
import type { Stream } from '../../quic/streams/stream.ts';
import type { WebTransportBidirectionalStream } from '../api.ts';
import { WebTransportError, type WebTransportErrorOptions } from '../errors.ts';
import { fromHttpCode, SESSION_GONE, toHttpCode } from '../wire/codes.ts';
import { toBytes } from './buffer-source.ts';
import { Deferred } from './deferred.ts';

export interface StreamOwner {
  readonly streams: Set<DataStream>;
  error(message: string, options: WebTransportErrorOptions): WebTransportError;
}

function codeOf(reason: unknown): number {
  return toHttpCode(reason instanceof WebTransportError ? (reason.streamErrorCode ?? 0) : 0);
}

export class DataStream {
  /** Of a unidirectional stream, use the half that it has. */
  readonly halves: WebTransportBidirectionalStream;
  readonly #quic: QuicStream;
  readonly #reader: SourceReader;
  readonly #writer: SinkWriter;
  readonly #delivered = new Deferred();

  constructor(quic: QuicStream, owner: StreamOwner, firstBytes?: Uint8Array) {
    this.#quic = quic;
    this.#reader = new SourceReader(quic, (reason) => quic.stopSending(codeOf(reason)));
    this.#writer = new SinkWriter(quic);
    const onAbort = (reason: unknown): void => {
      this.#delivered.reject(reason);
      quic.reset(codeOf(reason));
    };
    const writable = this.#writer.toWritable(onAbort, toBytes, this.#delivered.promise);
    this.halves = { readable: this.#reader.stream, writable };

    const abandoned = (what: string, code: number): WebTransportError =>
      code === SESSION_GONE
        ? owner.error('the peer has ended the session', { source: 'session' })
        : owner.error(`the peer ${what} the stream`, { streamErrorCode: fromHttpCode(code) });
    quic.onReset = (code) => this.#reader.fail(abandoned('reset', code));
    quic.onStopSending = (code) => this.#failWriter(abandoned('stopped reading', code));
    quic.onClose = (cause) => {
      owner.streams.delete(this);
      if (cause) this.fail(owner.error(cause.message, { source: 'session', cause }));
    };
    owner.streams.add(this);
    if (firstBytes?.length) quic.onData(firstBytes, 0, firstBytes.length);
    (quic as Stream).watch({
      onResetByUs: ignore,
      onStoppedByUs: ignore,
      onConnectionLost: () => this.#reader.takeRest(),
      onSent: () => {
        if (!(quic as Stream).sender!.wasReset) this.#delivered.resolve();
      },
    });
    quic.resume();
  }

  /** The session has ended. A message that has arrived whole can still be read. */
  fail(error: Error): void {
    this.#reader.takeRest();
    this.#reader.fail(error);
    this.#failWriter(error);
    this.#quic.reset(SESSION_GONE);
    this.#quic.stopSending(SESSION_GONE);
  }

  #failWriter(error: Error): void {
    this.#writer.fail(error);
    this.#delivered.reject(error);
  }
}
