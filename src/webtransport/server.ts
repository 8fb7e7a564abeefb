/** The server's end, from an extended CONNECT to the handler. `serve` loads it when it is given `webTransport`. */
import { AsyncResource } from 'node:async_hooks';
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import { warnOfUnknownOptions } from '../common/known-options.ts';
import { handled } from '../common/runtime.ts';
import type { ServerStream } from '../http3/api.ts';
import { H3Code } from '../http3/errors.ts';
import type { ConnectStream, Extend, Session as Http3Session } from '../http3/session/session.ts';
import { escapeRawBytes, toHeaderList } from '../http3/wire/fields.ts';
import { SinkWriter } from '../quic/streams/sink-writer.ts';
import type { Accept, WebTransportHandler, WebTransportSession } from './api.ts';
import { hasFlowControl } from './flow-control.ts';
import { PATIENCE_MS, Router } from './router.ts';
import { PublicSession, Session } from './session.ts';
import {
  emitProtocols,
  ENABLED,
  ENABLED_02,
  MAX_SESSIONS_14,
  OLDER_PROTOCOL,
  parseProtocols,
  PROTOCOL,
} from './wire.ts';

export interface WebTransportServerOptions {
  /** Answers requests for WebTransport sessions. It should check their `origin` header. */
  webTransport?: WebTransportHandler;
  /** Sessions at once on one connection; more get a 429. Default 16. */
  maxWebTransportSessions?: number;
}

export function webTransportExtension(
  { webTransport, maxWebTransportSessions = 16 }: WebTransportServerOptions,
  sendResponse: Settings['sendResponse'],
): Extend {
  if (typeof webTransport !== 'function') throw invalidArgument('webTransport', 'a function', webTransport);
  checkInteger('maxWebTransportSessions', maxWebTransportSessions, 1, Number.MAX_SAFE_INTEGER);
  const settings = { handler: webTransport, maxSessions: maxWebTransportSessions, sendResponse };
  return (host) => new ServerRouter(host, settings);
}

type AcceptOptions = Parameters<Accept>[0];

interface Settings {
  readonly handler: WebTransportHandler;
  readonly maxSessions: number;
  /** Sends the Response with which a handler refuses a session. */
  readonly sendResponse: (stream: ServerStream, writer: SinkWriter, response: Response) => Promise<void>;
}

class ServerRouter extends Router {
  readonly #settings: Settings;

  constructor(host: Http3Session, settings: Settings) {
    super(host, true, settings.maxSessions);
    this.#settings = settings;
  }

  async handleConnect(stream: ConnectStream, id: number, protocol: string): Promise<void> {
    const url = `https://${stream.authority}${escapeRawBytes(stream.path)}`;
    const isFull = this.sessions.size >= this.#settings.maxSessions;
    const isOurs = protocol === PROTOCOL || protocol === OLDER_PROTOCOL;
    const refusal = !isOurs ? 501 : !URL.canParse(url) ? 400 : isFull ? 429 : undefined;
    if (refusal) {
      this.forget(id);
      return stream.refuse(refusal);
    }
    const session = new Session();
    this.attach(session, stream, id);
    // Capsules wait until the session is accepted, and the request waits for the client's SETTINGS.
    stream.pause();
    const shared = await session.within(
      PATIENCE_MS,
      'the client sent no SETTINGS',
      this.peerProtocol.promise,
    );
    if (session.state === 'ended') return;
    const { peerSettings } = this;
    // Safari is reported to send the current draft's `:protocol` with an older draft's settings.
    if (protocol === PROTOCOL && shared !== PROTOCOL && (!shared || peerSettings.get(ENABLED)))
      return session.fail(new Error('the client lacks what WebTransport needs'), H3Code.H3_MESSAGE_ERROR);
    if (!shared) {
      session.detach();
      return stream.refuse(400);
    }
    // Since draft 13, sessions may share a connection only under flow control.
    const mayShare =
      hasFlowControl(peerSettings) ||
      (shared !== PROTOCOL && (peerSettings.get(ENABLED_02) || peerSettings.get(MAX_SESSIONS_14) !== 1));
    if (!mayShare && this.sessions.keys().next().value !== id)
      return session.fail(new Error('the connection has a session already'), H3Code.H3_REQUEST_REJECTED);
    try {
      await this.#run(session, stream, url);
    } catch (error) {
      // A client that ends its session or a stream is no fault of the handler's.
      if (session.raised(error)) return session.fail(error);
      if (!stream.responded) session.detach();
      throw error;
    }
  }

  async #run(session: Session, stream: ServerStream, url: string): Promise<void> {
    const { handler, sendResponse } = this.#settings;
    const aborter = new AbortController();
    // A Request cannot have the method CONNECT.
    const request = new Request(url, { headers: toHeaderList(stream.headers), signal: aborter.signal });
    // It follows its signal only while it is itself alive, so this mention of it is needed.
    const abort = (reason?: unknown): void =>
      session.context.runInAsyncScope(() => void (request.signal.aborted || aborter.abort(reason)));
    session.closed.promise.then(() => abort(), abort);

    const { remote, peerCertificate, authorized } = stream;
    const protocols = parseProtocols(stream.headers['wt-available-protocols']);
    const open = async (options: AcceptOptions = {}): Promise<WebTransportSession> => {
      warnOfUnknownOptions('accept', options, { protocol: true, headers: true });
      const { protocol, headers } = options;
      if (protocol !== undefined && !protocols.includes(protocol))
        throw new TypeError(`the client did not offer the protocol "${protocol}"; see accept.protocols`);
      if (session.state !== 'ended') {
        const chosen = protocol && emitProtocols([protocol]);
        stream.respond(200, { ...headers, 'sec-webtransport-http3-draft': 'draft02', 'wt-protocol': chosen });
        session.context = new AsyncResource('WebTransport');
        if (!stream.closed) this.open(session, protocol ?? '');
        stream.resume();
      }
      await session.ready.promise;
      return new PublicSession(session);
    };
    let accepted: Promise<unknown> | undefined;
    const accept = (options?: AcceptOptions): Promise<WebTransportSession> =>
      (accepted = handled(open(options)));
    const client = { protocols, remote, peerCertificate, authorized };

    const response = await handler(request, Object.assign(accept, client));
    const isResponse = typeof response?.status === 'number';
    if (stream.responded && isResponse)
      throw new TypeError('the webTransport handler accepted a session, and then returned a Response');
    if (stream.responded || stream.closed) return;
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
    await sendResponse(stream, writer, response);
  }
}
