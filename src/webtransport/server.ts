/** The server's end, from an extended CONNECT to the handler. `serve` loads it when it is given `webTransport`. */
import { AsyncResource } from 'node:async_hooks';
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import { handled } from '../common/runtime.ts';
import type { ServerStream } from '../http3/api.ts';
import type { ConnectStream, Extend, Session as Http3Session } from '../http3/session/session.ts';
import { escapeRawBytes, toHeaderList } from '../http3/wire/fields.ts';
import { SinkWriter } from '../quic/streams/sink-writer.ts';
import type { Accept, WebTransportHandler, WebTransportSession } from './api.ts';
import { PATIENCE_MS, Router } from './router.ts';
import { PublicSession, Session } from './session.ts';
import { emitProtocols, parseProtocols, PROTOCOL } from './wire.ts';

export interface WebTransportServerOptions {
  /** Answers requests for WebTransport sessions. It should check their `origin` header. */
  webTransport?: WebTransportHandler;
  /** Sessions at once on one connection; more get a 429. Default 16. */
  maxWebTransportSessions?: number;
}

export function webTransportExtension(
  { webTransport, maxWebTransportSessions = 16 }: WebTransportServerOptions,
  sendResponse: SendResponse,
): Extend {
  if (typeof webTransport !== 'function') throw invalidArgument('webTransport', 'a function', webTransport);
  checkInteger('maxWebTransportSessions', maxWebTransportSessions, 1, Number.MAX_SAFE_INTEGER);
  return (host) => new ServerRouter(host, webTransport, maxWebTransportSessions, sendResponse);
}

/** Sends the Response with which a handler refuses a session. */
type SendResponse = (stream: ServerStream, writer: SinkWriter, response: Response) => Promise<void>;

class ServerRouter extends Router {
  readonly #handler: WebTransportHandler;
  readonly #maxSessions: number;
  readonly #sendResponse: SendResponse;

  constructor(
    host: Http3Session,
    handler: WebTransportHandler,
    maxSessions: number,
    sendResponse: SendResponse,
  ) {
    super(host, true);
    this.#handler = handler;
    this.#maxSessions = maxSessions;
    this.#sendResponse = sendResponse;
  }

  async handleConnect(stream: ConnectStream, id: number, protocol: string): Promise<void> {
    const url = `https://${stream.authority}${escapeRawBytes(stream.path)}`;
    const isFull = this.sessions.size >= this.#maxSessions;
    const refusal = protocol !== PROTOCOL ? 501 : !URL.canParse(url) ? 400 : isFull ? 429 : undefined;
    if (refusal) {
      this.forget(id);
      return stream.refuse(refusal);
    }
    const session = new Session();
    this.attach(session, stream, id);
    const isSupported = await this.#clientSupport(session);
    if (session.state === 'ended') return;
    if (!isSupported) {
      session.detach();
      return stream.refuse(400);
    }
    try {
      await this.#run(session, stream, url);
    } catch (error) {
      // A client that ends its session or a stream is no fault of the handler's.
      if (session.raised(error)) return session.fail(error);
      if (!stream.responded) session.detach();
      throw error;
    }
  }

  /** Draft 02 §3.1: the request waits for the client's SETTINGS. */
  async #clientSupport(session: Session): Promise<boolean> {
    const timer = setTimeout(
      () => session.fail(new Error('the client sent no SETTINGS')),
      PATIENCE_MS,
    ).unref();
    const isSupported = await Promise.race([this.peerSupport.promise, session.settled]);
    clearTimeout(timer);
    return isSupported === true;
  }

  async #run(session: Session, stream: ServerStream, url: string): Promise<void> {
    const aborter = new AbortController();
    // A Request cannot have the method CONNECT.
    const request = new Request(url, { headers: toHeaderList(stream.headers), signal: aborter.signal });
    // It follows its signal only while it is itself alive, so this mention of it is needed.
    const abort = (reason?: unknown): void =>
      session.context.runInAsyncScope(() => void (request.signal.aborted || aborter.abort(reason)));
    session.closed.promise.then(() => abort(), abort);

    const { remote, peerCertificate, authorized } = stream;
    const protocols = parseProtocols(stream.headers['wt-available-protocols']);
    let accepted: Promise<WebTransportSession> | undefined;
    const accept = (options?: Parameters<Accept>[0]): Promise<WebTransportSession> =>
      (accepted = handled(this.#accept(session, stream, protocols, options)));

    const response = await this.#handler(
      request,
      Object.assign(accept, { protocols, remote, peerCertificate, authorized }),
    );
    const isResponse = typeof response?.status === 'number';
    if (stream.responded) {
      if (isResponse)
        throw new TypeError('the webTransport handler accepted a session, and then returned a Response');
      return;
    }
    if (stream.closed) return;
    // A handler that does not await `accept` would never learn why it failed.
    if (!isResponse) await accepted;
    if (!isResponse) throw new TypeError('the webTransport handler must call accept, or return a Response');
    if (response.ok) {
      throw new TypeError(
        `a Response with status ${response.status} cannot refuse a session: call accept, or use 4xx`,
      );
    }
    session.detach();
    stream.stopReading();
    const writer = new SinkWriter(stream);
    stream.onClose = (error) => error && writer.fail(error);
    await this.#sendResponse(stream, writer, response);
  }

  async #accept(
    session: Session,
    stream: ServerStream,
    offered: string[],
    { protocol, headers }: Parameters<Accept>[0] = {},
  ): Promise<WebTransportSession> {
    if (protocol !== undefined && !offered.includes(protocol)) {
      throw new TypeError(`the client did not offer the protocol "${protocol}"; see accept.protocols`);
    }
    if (session.state !== 'ended') {
      const chosen = protocol && emitProtocols([protocol]);
      stream.respond(200, { ...headers, 'sec-webtransport-http3-draft': 'draft02', 'wt-protocol': chosen });
      session.context = new AsyncResource('WebTransport');
      if (!stream.closed) this.open(session, protocol ?? '');
    }
    await session.ready.promise;
    return new PublicSession(session);
  }
}
