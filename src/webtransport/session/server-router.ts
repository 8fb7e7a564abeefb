/** The server's end: from an extended CONNECT to the application's handler. */
import type { ServerStream } from '../../http3/api.ts';
import { refuse } from '../../http3/serving/handler.ts';
import type { ExtensionHost } from '../../http3/session/extension.ts';
import { toHeaderList } from '../../http3/wire/web-headers.ts';
import { escapeRawBytes } from '../../http3/wire/fields.ts';
import { SinkWriter } from '../../quic/streams/sink-writer.ts';
import type { Accept, WebTransportHandler, WebTransportSession } from '../api.ts';
import { PROTOCOL } from '../wire/codes.ts';
import { emitProtocols, parseProtocols } from '../wire/protocols.ts';
import { PATIENCE_MS } from './early-arrivals.ts';
import { SessionFacade } from './facade.ts';
import { Router } from './router.ts';
import { Session } from './session.ts';

/** Sends the Response with which a handler refuses a session. */
export type SendResponse = (stream: ServerStream, writer: SinkWriter, response: Response) => Promise<void>;

export class ServerRouter extends Router {
  readonly #handler: WebTransportHandler;
  readonly #maxSessions: number;
  readonly #sendResponse: SendResponse;

  constructor(
    host: ExtensionHost,
    handler: WebTransportHandler,
    maxSessions: number,
    sendResponse: SendResponse,
  ) {
    super(host, true);
    this.#handler = handler;
    this.#maxSessions = maxSessions;
    this.#sendResponse = sendResponse;
  }

  async handleConnect(stream: ServerStream, id: number, protocol: string): Promise<void> {
    const url = `https://${stream.authority}${escapeRawBytes(stream.path)}`;
    const isFull = this.sessions.size >= this.#maxSessions;
    const refusal = protocol !== PROTOCOL ? 501 : !URL.canParse(url) ? 400 : isFull ? 429 : undefined;
    if (refusal) {
      this.forget(id);
      return refuse(stream, refusal);
    }
    const session = new Session();
    this.attach(session, stream, id);
    const isSupported = await this.#clientSupport(session);
    if (session.state === 'ended') return;
    if (!isSupported) {
      session.detach();
      return refuse(stream, 400);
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
    const abort = (reason?: unknown): void => void (request.signal.aborted || aborter.abort(reason));
    session.closed.promise.then(() => abort(), abort);

    const response = await this.#handler(request, this.#acceptor(session, stream));
    const isResponse = typeof response?.status === 'number';
    if (stream.responded) {
      if (isResponse)
        throw new TypeError('the webTransport handler accepted a session, and then returned a Response');
      return;
    }
    if (stream.closed) return;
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

  #acceptor(session: Session, stream: ServerStream): Accept {
    const protocols = parseProtocols(stream.headers['wt-available-protocols']);
    const accept = async ({
      protocol,
      headers,
    }: Parameters<Accept>[0] = {}): Promise<WebTransportSession> => {
      if (protocol !== undefined && !protocols.includes(protocol)) {
        throw new TypeError(`the client did not offer the protocol "${protocol}"; see accept.protocols`);
      }
      if (session.state !== 'ended') {
        const chosen = protocol && emitProtocols([protocol]);
        stream.respond(200, { ...headers, 'sec-webtransport-http3-draft': 'draft02', 'wt-protocol': chosen });
        this.open(session, protocol ?? '');
      }
      await session.ready.promise;
      return new SessionFacade(session);
    };
    const { remote, peerCertificate, authorized } = stream;
    return Object.assign(accept, { protocols, remote, peerCertificate, authorized });
  }
}
