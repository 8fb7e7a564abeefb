/** Runs a node:http request listener on the stream interface, and gives its events in node:http's order. */
import { captureRejectionSymbol, EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { toError } from '../../common/errors.ts';
import type { ServerStream, StreamHandler } from '../../http3/api.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { UPLOAD_PATIENCE_MS } from '../server/limits.ts';
import type { ServedRequest } from '../server/served-request.ts';
import {
  type Callback,
  connectResponse,
  guarded,
  type NodeRequest,
  type NodeResponse,
  RequestReader,
} from './messages.ts';
import { RequestSocket } from './socket.ts';
import { nodeHttp } from '../server/node-http.ts';

/** What `http.createServer` takes: an Express app, Koa's `app.callback()` or Fastify's `app.routing`. */
export type NodeListener = (request: IncomingMessage, response: ServerResponse) => unknown;

interface MessageClasses {
  readonly Request: typeof IncomingMessage;
  readonly Response: typeof ServerResponse;
}

/** How long a request with no length has to show whether it has a body. Its client may be waiting for us. */
const BODY_WAIT_MS = 100;

/**
 * Adapts a node:http request listener, to be given as `onRequest`. The listener gets Node's own `IncomingMessage`
 * and `ServerResponse` over all three protocols. docs/frameworks.md lists how they differ from node:https.
 *
 * If a request other than GET or HEAD has no `content-length`, the listener starts at the body's first byte or
 * its end, or after 100 ms. A request with such a body gets `transfer-encoding: chunked`, which body parsers
 * look for.
 *
 * Once the response has finished, an upload that nobody has begun to read is dropped, and so is one that stands
 * still for 5 seconds. A response that cannot have a body is complete when its header is sent, and the listener
 * then has 5 seconds to call `end` before it sees `close`.
 */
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
    const { reader, response } = new Exchange(stream as ServedRequest, classes);
    const run = (): Promise<void> => listener(reader.request, response) as Promise<void>;
    if (!mayHideBody(stream)) return run();
    return waitForBody(reader).then(() => {
      if (stream.closed || reader.request.destroyed) return undefined;
      const running = run();
      (stream as ServedRequest).adoptContext();
      return running;
    });
  };
}

/** Whether the request may have a body that its header does not show. */
export function mayHideBody({ method, headers }: ServerStream): boolean {
  return method !== 'GET' && method !== 'HEAD' && headers['content-length'] === undefined;
}

function waitForBody(reader: RequestReader): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => reader.onKnown!(true), BODY_WAIT_MS);
    reader.onKnown = (hasBody) => {
      clearTimeout(timer);
      reader.onKnown = undefined;
      if (hasBody) reader.markChunked();
      resolve();
    };
  });
}

export class Exchange {
  readonly reader: RequestReader;
  readonly response: NodeResponse;

  readonly #stream: ServedRequest;
  readonly #socket: RequestSocket;
  #finished = false;

  constructor(stream: ServedRequest, { Request, Response }: MessageClasses) {
    const socket = new RequestSocket(stream);
    const request = new Request(socket as unknown as Socket) as NodeRequest;
    this.#stream = stream;
    this.#socket = socket;
    this.reader = new RequestReader(request, stream, socket);
    const response = (this.response = new Response<IncomingMessage>(request) as NodeResponse);
    const fault = (thrown: unknown): void => this.#fault(toError(thrown));
    for (const emitter of [socket, request, response]) catchListeners(emitter, fault);
    response.write = write as NodeResponse['write'];
    response.end = end as NodeResponse['end'];
    connectResponse(response, stream, socket);
    response.on('finish', () => this.#finish());
    socket.on('timeout', () => this.#timeOut());
    socket.prependListener('close', () => this.#abortRequest());
    stream.onClose = (error) => this.#close(error);
  }

  #finish(): void {
    const { response, reader } = this;
    const { request } = reader;
    this.#finished = true;
    reader.detachSignal();
    const isUnwanted = !request._consuming && !request.readableFlowing;
    if (isUnwanted) request.removeAllListeners('data').resume();
    if (!request.complete) {
      if (isUnwanted || response._last) this.#stream.stopReading();
      else this.#socket.setTimeout(UPLOAD_PATIENCE_MS);
      if (isUnwanted) reader.end();
    }
    response.detachSocket(this.#socket as unknown as Socket);
    process.nextTick(() => {
      if (!response._closed) {
        response.destroyed = response._closed = true;
        response.emit('close');
      }
      if (this.#stream.closed) this.#socket.destroy();
    });
  }

  #close(error: Error | undefined): void {
    const { response } = this;
    // Keeps `finish` from being emitted for writes that were cut off.
    if (error) Object.assign(this.#socket, { _hadError: true });
    if (error || response._closed || !response._headerSent) this.#socket.destroy();
    // The client has the whole response. `finish` is about to come, unless the listener has yet to call `end`.
    else if (!response.writableEnded) setTimeout(() => this.#socket.destroy(), UPLOAD_PATIENCE_MS).unref();
  }

  /** A response that is whole is still delivered. */
  #fault(error: Error): void {
    if (!this.response.writableEnded) return this.#stream.fault(error);
    this.#socket.destroy();
    this.#stream.report(error);
  }

  #timeOut(): void {
    const { request } = this.reader;
    const heardByRequest = !request.complete && request.emit('timeout', this.#socket);
    const heardByResponse = !this.#finished && this.response.emit('timeout', this.#socket);
    if (!heardByRequest && !heardByResponse) this.#socket.destroy();
  }

  #abortRequest(): void {
    const { request } = this.reader;
    if (this.#finished && request.complete) return;
    request.destroy(Object.assign(new Error('aborted'), { code: 'ECONNRESET' }));
  }
}

/** On node:http, an event listener that throws or rejects ends the process. Here `fault` is told. */
function catchListeners(emitter: EventEmitter, fault: (thrown: unknown) => void): void {
  EventEmitter.call(emitter, { captureRejections: true });
  emitter[captureRejectionSymbol] = fault;
  emitter.emit = emit;
}

function emit(this: EventEmitter, ...args: [name: string, ...values: unknown[]]): boolean {
  try {
    return (Object.getPrototypeOf(this) as EventEmitter).emit.apply(this, args);
  } catch (thrown) {
    this[captureRejectionSymbol]!(thrown as Error, args[0]);
    return true;
  }
}

function write(this: NodeResponse, ...args: unknown[]): unknown {
  return callInherited(this, 'write', args);
}

function end(this: NodeResponse, ...args: unknown[]): unknown {
  if (this.socket instanceof RequestSocket) this.socket.isEnding = true;
  return callInherited(this, 'end', args);
}

function callInherited(response: NodeResponse, name: 'write' | 'end', given: unknown[]): unknown {
  const args = given.map((arg) => (typeof arg === 'function' ? guarded(response, arg as Callback) : arg));
  return (Object.getPrototypeOf(response) as Record<string, Callback>)[name].apply(response, args);
}

/**
 * An Express app begins by giving both objects the prototypes that it keeps as `request` and `response`. From then
 * on V8 makes a new hidden class for every property added, which costs more than all the rest of a small request.
 * Objects that are born with those prototypes are spared that.
 */
function classesFor(listener: object): MessageClasses {
  const { request, response } = listener as { request?: unknown; response?: unknown };
  const { IncomingMessage, ServerResponse } = nodeHttp;
  const plain = new IncomingMessage(undefined as never);
  return {
    Request: onlyExtends(request, plain) ? withPrototype(IncomingMessage, request) : IncomingMessage,
    Response: onlyExtends(response, new ServerResponse(plain))
      ? withPrototype(ServerResponse, response)
      : ServerResponse,
  };
}

/** What replaces a member of Node's would run while the object is made. On node:http it runs only in the app. */
function onlyExtends(prototype: unknown, plain: object): boolean {
  const base: unknown = Object.getPrototypeOf(plain);
  for (let link = prototype; link !== base; link = Object.getPrototypeOf(link)) {
    if (typeof link !== 'object' || !link || Reflect.ownKeys(link).some((key) => key in plain)) return false;
  }
  return true;
}

function withPrototype<Class extends new (owner: never) => object>(base: Class, prototype: unknown): Class {
  // A `class` cannot be given a prototype that exists already.
  function Message(this: object, owner: never): void {
    Reflect.apply(base, this, [owner]);
  }
  Message.prototype = prototype;
  // V8 then makes room in each object for the properties that `base` sets.
  return Object.setPrototypeOf(Message, base) as Class;
}
