/** The client's end: from a URL to an open session, on a connection of its own. */
import { X509Certificate } from 'node:crypto';
import { warnOfUnknownOptions, WEBTRANSPORT_OPTIONS } from '../common/known-options.ts';
import { type ClientOptions, openSession, responseTimeout } from '../http3/client.ts';
import { toHeaderList, toRecord } from '../http3/wire/fields.ts';
import { UNSUPPORTED_BY_CLIENTS } from '../tls/node-options.ts';
import type { TlsError } from '../tls/session.ts';
import { type WebTransportHash, whyNotPinned } from './certificates.ts';
import { Router } from './router.ts';
import { PublicSession, Session } from './session.ts';
import { toBytes } from './streams.ts';
import { ALPN_ERROR, emitProtocols, OLDER_PROTOCOL, parseProtocols } from './wire.ts';

/** The W3C's options, and those of `connect` in `ringstack/http3`, such as `ca` and `backend`. */
export interface WebTransportOptions extends Omit<ClientOptions, 'earlyData'> {
  /** Trusts exactly these certificates, in place of any CA. Each must be ECDSA P-256, and last at most 14 days. */
  serverCertificateHashes?: readonly WebTransportHash[];
  /** Application protocols for the server to choose from. */
  protocols?: readonly string[];
  /** For the request. `origin` defaults to the URL's. */
  headers?: ConstructorParameters<typeof Headers>[0];
  /** `bytes` allows a BYOB reader of datagrams. Empty datagrams are then dropped. */
  datagramsReadableType?: 'bytes';
  /** A permission that is not used: each session has its own connection. */
  allowPooling?: boolean;
  /** Always met. */
  requireUnreliable?: boolean;
  /** A hint that has no effect; `congestion` chooses the controller. */
  congestionControl?: 'default' | 'throughput' | 'low-latency';
  /** A hint that has no effect; `maxUnidirectionalStreams` sets the limit. */
  anticipatedConcurrentIncomingUnidirectionalStreams?: number | null;
  /** A hint that has no effect; `maxStreams` sets the limit. */
  anticipatedConcurrentIncomingBidirectionalStreams?: number | null;
}

const DEFAULT_RESPONSE_TIMEOUT_MS = 30_000;
const PROTOCOL_NAME = /^[ -~]{1,512}$/;

const syntaxError = (message: string): DOMException => new DOMException(message, 'SyntaxError');

/** A session with a server. It keeps the process alive until it is closed. */
export class WebTransport extends PublicSession {
  /** False, because there is no WebTransport over HTTP/2 here. */
  static readonly supportsReliableOnly = false;
  /** The option of this name. It has no effect. */
  anticipatedConcurrentIncomingUnidirectionalStreams: number | null;
  /** The option of this name. It has no effect. */
  anticipatedConcurrentIncomingBidirectionalStreams: number | null;
  /** The headers with which the server accepted the session. Null until then. */
  responseHeaders: Headers | null = null;

  constructor(url: string | URL, options?: WebTransportOptions | null) {
    options ??= {};
    warnOfUnknownOptions('WebTransport', options, WEBTRANSPORT_OPTIONS, UNSUPPORTED_BY_CLIENTS);
    const { serverCertificateHashes = [], protocols = [], headers, datagramsReadableType, ...rest } = options;
    const target = URL.canParse(String(url)) ? new URL(url) : undefined;
    if (target?.protocol !== 'https:' || target.href.includes('#'))
      throw syntaxError(`WebTransport needs an https: URL with no fragment, not ${String(url)}`);
    if (new Set(protocols).size < protocols.length || !protocols.every((name) => PROTOCOL_NAME.test(name)))
      throw syntaxError('protocols must differ, and have 1 to 512 printable ASCII characters');
    const pinning = serverCertificateHashes.length > 0 ? pinnedTo(serverCertificateHashes) : undefined;
    if (pinning && options.allowPooling)
      throw new DOMException('serverCertificateHashes cannot be used with allowPooling', 'NotSupportedError');
    const fields = { origin: target.origin, ...toRecord(new Headers(headers)) };
    if ('wt-available-protocols' in fields)
      throw new TypeError('headers cannot have wt-available-protocols; use the option protocols');

    const session = new Session(datagramsReadableType);
    super(session);
    this.anticipatedConcurrentIncomingUnidirectionalStreams =
      options.anticipatedConcurrentIncomingUnidirectionalStreams ?? null;
    this.anticipatedConcurrentIncomingBidirectionalStreams =
      options.anticipatedConcurrentIncomingBidirectionalStreams ?? null;
    this.#dial(session, target, fields, [...protocols], { ...rest, ...pinning }).catch((error: TlsError) =>
      session.fail(pinning && error?.code === 'ERR_TLS_CERT_REJECTED' ? error.cause : error),
    );
  }

  /** Every failure goes to `session.fail`, or rejects. */
  async #dial(
    session: Session,
    url: URL,
    fields: object,
    protocols: string[],
    options: ClientOptions,
  ): Promise<void> {
    const { responseTimeoutMs = DEFAULT_RESPONSE_TIMEOUT_MS, signal } = options;
    const timeoutMs = responseTimeout(responseTimeoutMs);
    const aborter = new AbortController();
    const onAbort = (): void => session.fail(signal!.reason);
    signal?.throwIfAborted();
    signal?.addEventListener('abort', onAbort);
    session.onEnd = () => aborter.abort();
    void session.settled.then(() => signal?.removeEventListener('abort', onAbort));

    // An open session may be silent for as long as it likes.
    const forConnection = {
      ...options,
      earlyData: false,
      // Here it is a slip for `protocols`, and not the option of node:https that `connect` would refuse.
      protocol: undefined,
      responseTimeoutMs: undefined,
      signal: aborter.signal,
    };
    const client = await openSession(url, forConnection, (host) => new Router(host, false));
    const router = client.extension as Router;
    // While it waits for the server's SETTINGS, there is no request to keep the process alive.
    client.countWaiting(1);
    void session.settled.then(() => client.countWaiting(-1));
    session.closed.promise.then(
      () => client.close(),
      // A reset that tells the server why must arrive first.
      () => (session.errorCode === undefined ? client.destroy() : client.ping(() => client.destroy())),
    );
    client.onClose = (error) => session.fail(client.explain(error));
    const tooSlow = `the server did not answer in ${timeoutMs} ms; raise responseTimeoutMs to wait longer`;
    void session.within(timeoutMs, tooSlow, session.settled);

    const shared = await Promise.race([router.peerProtocol.promise, session.settled]);
    if (session.state === 'ended') return;
    if (!shared) throw new Error('the server does not offer WebTransport in a draft that ringstack speaks');
    const offer = emitProtocols(protocols) || undefined;
    const draft02 = shared === OLDER_PROTOCOL ? '1' : undefined;
    const headers = { ...fields, 'sec-webtransport-http3-draft02': draft02, 'wt-available-protocols': offer };
    const request = client.connect(shared, { path: url.pathname + url.search, headers });
    router.attach(session, request, request.id);
    request.onResponse = (status, { 'wt-protocol': choice, ...others }) => {
      const chosen = parseProtocols(choice);
      const protocol = chosen.length === 1 ? chosen[0] : undefined;
      if (status > 299)
        return session.fail(
          Object.assign(new Error(`the server refused it with status ${status}`), { status }),
        );
      if (protocol !== undefined && !protocols.includes(protocol))
        return session.fail(new Error('the server chose a protocol that was not offered'), ALPN_ERROR);
      this.responseHeaders = new Headers(toHeaderList(others));
      router.open(session, protocol ?? '');
    };
  }
}

/** Checked within the handshake, so that an impostor is never shown the client's own certificate. */
function pinnedTo(entries: readonly WebTransportHash[]): ClientOptions {
  const hashes = entries
    .filter(({ algorithm }) => String(algorithm).toLowerCase() === 'sha-256')
    .map(({ value }) => toBytes(value).slice());
  return {
    insecure: true,
    rejectUnauthorized: false,
    checkServerIdentity(_host, { raw }) {
      const objection = whyNotPinned(new X509Certificate(raw), hashes);
      return objection ? new Error(`the server's certificate ${objection}`) : undefined;
    },
  };
}
