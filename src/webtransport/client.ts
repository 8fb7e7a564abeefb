/** The client's end: from a URL to an open session, on a connection of its own. */
import { X509Certificate } from 'node:crypto';
import { WEBTRANSPORT_OPTIONS, warnOfUnknownOptions } from '../common/known-options.ts';
import { UNSUPPORTED_BY_CLIENTS } from '../tls/node-options.ts';
import type { OutgoingHeaders } from '../http3/api.ts';
import type { ClientSession } from '../http3/session/client-session.ts';
import { type ClientOptions, openSession, responseTimeout } from '../http3/client.ts';
import { toHeaderList, toRecord } from '../http3/wire/fields.ts';
import type { TlsError } from '../tls/session.ts';
import { type WebTransportHash, whyNotPinned } from './certificates.ts';
import { Router } from './router.ts';
import { PublicSession, Session } from './session.ts';
import { toBytes } from './streams.ts';
import { emitProtocols, parseProtocols, PROTOCOL } from './wire.ts';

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

  constructor(url: string | URL, options: WebTransportOptions = {}) {
    warnOfUnknownOptions('WebTransport', options, WEBTRANSPORT_OPTIONS, UNSUPPORTED_BY_CLIENTS);
    const { serverCertificateHashes = [], protocols = [], headers, datagramsReadableType, ...rest } = options;
    const parsed = URL.canParse(String(url)) ? new URL(url) : undefined;
    if (parsed?.protocol !== 'https:' || parsed.href.includes('#')) {
      throw new DOMException(
        `WebTransport needs an https: URL with no fragment, not ${String(url)}`,
        'SyntaxError',
      );
    }
    if (new Set(protocols).size < protocols.length || !protocols.every((name) => PROTOCOL_NAME.test(name))) {
      throw new DOMException(
        'protocols must differ, and have 1 to 512 printable ASCII characters',
        'SyntaxError',
      );
    }
    const isPinned = serverCertificateHashes.length > 0;
    if (isPinned && options.allowPooling) {
      throw new DOMException('serverCertificateHashes cannot be used with allowPooling', 'NotSupportedError');
    }
    const hashes = serverCertificateHashes
      .filter(({ algorithm }) => String(algorithm).toLowerCase() === 'sha-256')
      .map(({ value }) => toBytes(value).slice());
    const fields = toRecord(new Headers(headers));
    if ('wt-available-protocols' in fields)
      throw new TypeError('headers cannot have wt-available-protocols; use the option protocols');
    const target: Target = {
      url: parsed,
      headers: fields,
      protocols: [...protocols],
      hashes: isPinned ? hashes : undefined,
      onAccepted: (headers) => (this.responseHeaders = headers),
    };
    const session = new Session(datagramsReadableType);
    super(session);
    this.anticipatedConcurrentIncomingUnidirectionalStreams =
      options.anticipatedConcurrentIncomingUnidirectionalStreams ?? null;
    this.anticipatedConcurrentIncomingBidirectionalStreams =
      options.anticipatedConcurrentIncomingBidirectionalStreams ?? null;
    dial(session, target, rest).catch((error) => session.fail(error));
  }
}

interface Target {
  readonly url: URL;
  readonly headers: OutgoingHeaders;
  readonly protocols: readonly string[];
  /** If given, these replace every other check of the server's certificate. */
  readonly hashes: readonly Uint8Array[] | undefined;
  readonly onAccepted: (headers: Headers) => void;
}

/** Every failure goes to `session.fail`, or rejects. */
async function dial(session: Session, target: Target, options: ClientOptions): Promise<void> {
  const { url, hashes } = target;
  const { responseTimeoutMs = DEFAULT_RESPONSE_TIMEOUT_MS, signal } = options;
  const timeoutMs = responseTimeout(responseTimeoutMs);
  const aborter = new AbortController();
  const onAbort = (): void => session.fail(signal!.reason);
  signal?.throwIfAborted();
  signal?.addEventListener('abort', onAbort);
  session.onEnd = () => aborter.abort();
  void session.settled.then(() => signal?.removeEventListener('abort', onAbort));

  const client = await openSession(
    url,
    // An open session may be silent for as long as it likes.
    {
      ...options,
      ...(hashes && pinnedTo(hashes)),
      earlyData: false,
      responseTimeoutMs: undefined,
      signal: aborter.signal,
    },
    (host) => new Router(host, false),
  ).catch((error: TlsError) => {
    throw hashes && error.code === 'ERR_TLS_CERT_REJECTED' ? error.cause : error;
  });
  const router = client.extension as Router;
  const timer = setTimeout(() => {
    session.fail(
      new Error(`the server did not answer in ${timeoutMs} ms; raise responseTimeoutMs to wait longer`),
    );
  }, timeoutMs);
  void session.settled.then(() => clearTimeout(timer));
  session.closed.promise.then(
    () => client.close(),
    () => client.destroy(),
  );
  client.onClose = (error) => session.fail(client.explain(error));

  const isSupported = await Promise.race([router.peerSupport.promise, session.settled]);
  if (session.state === 'ended') return;
  if (!isSupported) throw new Error('the server does not offer WebTransport (draft 02)');
  sendRequest(session, client, target);
}

/** Checked within the handshake, so that an impostor is never shown the client's own certificate. */
function pinnedTo(hashes: readonly Uint8Array[]): ClientOptions {
  return {
    insecure: true,
    rejectUnauthorized: false,
    checkServerIdentity(_host, { raw }) {
      const objection = whyNotPinned(new X509Certificate(raw), hashes);
      return objection ? new Error(`the server's certificate ${objection}`) : undefined;
    },
  };
}

function sendRequest(
  session: Session,
  client: ClientSession,
  { url, headers, protocols, onAccepted }: Target,
): void {
  const router = client.extension as Router;
  const request = client.connect(PROTOCOL, {
    path: url.pathname + url.search,
    headers: {
      origin: url.origin,
      ...headers,
      'sec-webtransport-http3-draft02': '1',
      'wt-available-protocols': emitProtocols(protocols) || undefined,
    },
  });
  router.attach(session, request, request.id);
  request.onResponse = (status, { 'wt-protocol': choice, ...fields }) => {
    const chosen = parseProtocols(choice);
    const protocol = chosen.length === 1 ? chosen[0] : undefined;
    if (status > 299)
      return session.fail(
        Object.assign(new Error(`the server refused it with status ${status}`), { status }),
      );
    if (protocol !== undefined && !protocols.includes(protocol))
      return session.fail(new Error('the server chose a protocol that was not offered'));
    onAccepted(new Headers(toHeaderList(fields)));
    router.open(session, protocol ?? '');
  };
}
