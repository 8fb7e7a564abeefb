/** Runs a node:http request listener on the stream interface, and gives its events in node:http's order. */
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { ServerStream, StreamHandler } from '../../http3/api.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { UPLOAD_PATIENCE_MS } from '../server/limits.ts';
import { classesFor, type MessageClasses } from './classes.ts';
import { type NodeRequest, RequestFeed } from './request.ts';
import { connectResponse, type NodeResponse } from './response.ts';
import { RequestSocket } from './socket.ts';

/** What `http.createServer` takes: an Express app, Koa's `app.callback()` or Fastify's `app.routing`. */
export type NodeListener = (request: IncomingMessage, response: ServerResponse) => unknown;

/** How long a request with no length has to show whether it has a body. Its client may be waiting for us. */
const BODY_SIGN_MS = 100;

/** Adapts a node:http request listener, to be given as `onRequest`. */
export function nodeHandler(listener: NodeListener): StreamHandler {
  if (typeof listener !== 'function') {
    throw invalidArgument(
      "nodeHandler needs a function (req, res), such as an Express app, Koa's app.callback() or Fastify's app.routing",
    );
  }
  let classes: MessageClasses | undefined;
  return (stream) => {
    // An app may still be extended until its first request.
    classes ??= classesFor(listener);
    const { feed, response } = new Exchange(stream, classes);
    const run = (): Promise<void> => listener(feed.request, response) as Promise<void>;
    const { method, headers } = stream;
    if (method === 'GET' || method === 'HEAD' || headers['content-length'] !== undefined) return run();
    return learnOfBody(feed).then(() => (stream.closed || feed.request.destroyed ? undefined : run()));
  };
}

function learnOfBody(feed: RequestFeed): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => feed.onKnown!(true), BODY_SIGN_MS);
    feed.onKnown = (hasBody) => {
      clearTimeout(timer);
      feed.onKnown = undefined;
      if (hasBody) feed.markChunked();
      resolve();
    };
  });
}

class Exchange {
  readonly feed: RequestFeed;
  readonly response: NodeResponse;

  readonly #stream: ServerStream;
  readonly #socket: RequestSocket;
  #finished = false;

  constructor(stream: ServerStream, { Request, Response }: MessageClasses) {
    const socket = new RequestSocket(stream);
    this.#stream = stream;
    this.#socket = socket;
    this.feed = new RequestFeed(new Request(socket as unknown as Socket) as NodeRequest, stream, socket);
    this.response = new Response<IncomingMessage>(this.feed.request) as NodeResponse;
    connectResponse(this.response, stream, socket);
    this.response.on('finish', () => this.#finish());
    socket.on('timeout', () => this.#timeOut());
    socket.prependListener('close', () => this.#abortRequest());
    stream.onClose = (error) => {
      if (!error && this.response.writableEnded && !this.#finished) return;
      // Keeps `finish` from being emitted for writes that were cut off.
      if (error) Object.assign(socket, { _hadError: true });
      socket.destroy();
    };
  }

  #finish(): void {
    const { response, feed } = this;
    const { request } = feed;
    this.#finished = true;
    const isUnwanted = !request._consuming && !request.readableFlowing;
    if (isUnwanted) request._dump();
    if (!request.complete) {
      if (isUnwanted || !response.shouldKeepAlive) this.#stream.stopReading();
      else this.#socket.setTimeout(UPLOAD_PATIENCE_MS);
      if (isUnwanted) feed.end();
    }
    response.detachSocket(response.socket!);
    process.nextTick(() => {
      if (this.#stream.closed) this.#socket.destroy();
      if (response._closed) return;
      response.destroyed = response._closed = true;
      response.emit('close');
    });
  }

  #timeOut(): void {
    const { request } = this.feed;
    const heardByRequest = !request.complete && request.emit('timeout', this.#socket);
    const heardByResponse = !this.#finished && this.response.emit('timeout', this.#socket);
    if (!heardByRequest && !heardByResponse) this.#socket.destroy();
  }

  #abortRequest(): void {
    const { request } = this.feed;
    if (this.#finished && request.complete) return;
    request.destroy(Object.assign(new Error('aborted'), { code: 'ECONNRESET' }));
  }
}
