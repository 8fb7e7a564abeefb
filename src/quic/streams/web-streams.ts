/** A QUIC stream as a pair of web streams. */
import type { QuicStream } from '../api.ts';
import { QuicError } from '../errors.ts';
import { SinkWriter } from './sink-writer.ts';
import { SourceReader } from './source-reader.ts';
import { Stream } from './stream.ts';

/** The two halves of a QUIC stream, as web streams. */
export interface WebStreams {
  /**
   * Cancelling it sends STOP_SENDING. Its queue counts against the stream's window, until the stream has ended with
   * 64 KiB or less in it. On a stream that you opened, it may queue one `streamWindow` more.
   */
  readonly readable: ReadableStream<Uint8Array>;
  /** Closing it queues the end of the stream, and aborting it sends RESET_STREAM. */
  readonly writable: WritableStream<Uint8Array>;
  /** Resolves once both halves have finished and the peer has acknowledged ours: it is then safe to close. */
  readonly closed: Promise<void>;
}

/** Wraps a QUIC stream, and takes over all its handlers. Of a unidirectional stream, use the half it has. */
export function toWebStreams(stream: QuicStream): WebStreams {
  const reader = new SourceReader(stream, () => stream.stopSending(0));
  const writer = new SinkWriter(stream);
  let isAborted = false;
  let isConnectionLost = false;
  const writable = writer.toWritable(() => {
    isAborted = true;
    stream.reset(0);
  });
  const abandoned = (what: string, errorCode: number): QuicError =>
    new QuicError(
      'ERR_QUIC_STREAM_RESET',
      `the peer ${what} the stream, with code ${errorCode}`,
      errorCode,
      true,
    );

  stream.onReset = (errorCode) => reader.fail(abandoned('reset', errorCode));
  stream.onStopSending = (errorCode) => writer.fail(abandoned('stopped reading', errorCode));
  const closed = new Promise<void>((resolve, reject) => {
    stream.onClose = (error) => {
      const reason = error ?? new QuicError('ERR_QUIC_CLOSED', 'the stream is closed');
      if (isConnectionLost) reader.failAfterQueue(reason);
      else reader.fail(reason);
      writer.fail(reason);
      if (error) reject(error);
      else resolve();
    };
  });
  // Both halves report the error too, so awaiting this is optional.
  closed.catch(() => {});
  if (stream instanceof Stream) {
    stream.watch({
      onResetByUs() {
        if (!isAborted)
          writer.fail(new QuicError('ERR_QUIC_STREAM_RESET', 'reset() was called on the stream'));
      },
      onStoppedByUs: () =>
        reader.fail(new QuicError('ERR_QUIC_STREAM_RESET', 'stopSending() was called on the stream')),
      onConnectionLost() {
        isConnectionLost = true;
        reader.takeRest();
      },
    });
  }
  return { readable: reader.stream, writable, closed };
}
