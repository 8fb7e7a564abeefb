/** The client's end: from a URL to an open session, on a connection of its own. */
import { X509Certificate } from 'node:crypto';
import type { OutgoingHeaders } from '../../http3/api.ts';
import type { ClientSession } from '../../http3/session/client-session.ts';
import { type ClientOptions, openSession, responseTimeout } from '../../http3/session/open.ts';
import type { TlsError } from '../../tls/session.ts';
import { whyNotPinned } from '../certificates.ts';
import { PROTOCOL } from '../wire/codes.ts';
import { emitProtocols, parseProtocols } from '../wire/protocols.ts';
import { Router } from './router.ts';
import type { Session } from './session.ts';

const DEFAULT_RESPONSE_TIMEOUT_MS = 30_000;

export interface Target {
  readonly url: URL;
  readonly headers: OutgoingHeaders;
  readonly protocols: readonly string[];
  /** If given, these replace every other check of the server's certificate. */
  readonly hashes: readonly Uint8Array[] | undefined;
}

/** Every failure goes to `session.fail`, or rejects. */
export async function dial(session: Session, target: Target, options: ClientOptions): Promise<void> {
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

function sendRequest(session: Session, client: ClientSession, { url, headers, protocols }: Target): void {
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
  router.attach(session, request, request.streamId);
  request.onResponse = (status, fields) => {
    const chosen = parseProtocols(fields['wt-protocol']);
    if (status > 299)
      session.fail(Object.assign(new Error(`the server refused it with status ${status}`), { status }));
    else if (chosen.length !== 1) router.open(session, '');
    else if (protocols.includes(chosen[0])) router.open(session, chosen[0]);
    else session.fail(new Error('the server chose a protocol that was not offered'));
  };
}
