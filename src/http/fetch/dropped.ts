/** A response that nobody can read any more would hold its stream for ever. */
import { Readable } from 'node:stream';
import { Http3Error } from '../../http3/errors.ts';
import type { Incoming } from './round-trip.ts';

const RECHECK_MS = 1000;

interface Watched extends Pick<Incoming, 'client' | 'stream'> {
  readonly body: ReadableStream;
  /** The caller may have kept the body without its Response, and we cannot see whether it still has it. */
  bodyTaken: boolean;
}

const registry = new FinalizationRegistry(release);

function release(watched: Watched): void {
  const { body, bodyTaken, client, stream } = watched;
  if (stream.closed || client.connection.closed) return;
  if (body.locked || Readable.isDisturbed(body as unknown as Readable)) return;
  if (bodyTaken && client.connection.availableStreams > 0) {
    setTimeout(release, RECHECK_MS, watched).unref();
  } else {
    stream.abort(
      new Http3Error('ERR_HTTP3_ABORTED', 'the Response was garbage-collected with its body unread'),
    );
  }
}

export function releaseWhenDropped(
  response: Response,
  body: ReadableStream,
  { client, stream }: Incoming,
): void {
  const watched = { body, bodyTaken: false, client, stream };
  registry.register(response, watched);
  Object.defineProperty(response, 'body', {
    configurable: true,
    get(this: Response): unknown {
      watched.bodyTaken = true;
      return Reflect.get(Response.prototype, 'body', this);
    },
  });
}
