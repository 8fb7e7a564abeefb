/** From a URL to the client's end of a connection. */
import { HTTP_CLIENT_OPTIONS, warnOfUnknownOptions } from '../common/known-options.ts';
import { MAX_TIMER_MS } from '../common/runtime.ts';
import { type ConnectOptions, dial } from '../quic/connect.ts';
import { refuseUnsupported, UNSUPPORTED_BY_CLIENTS } from '../tls/node-options.ts';
import type { Http3Client } from './api.ts';
import { invalidArgument } from './errors.ts';
import { type ClientLimits, ClientSession } from './session/client-session.ts';
import { ALPN, checkOptions, type Extend } from './session/session.ts';
import { UNSUPPORTED_BY_HTTP_CLIENTS } from './session/node-options.ts';
import { HTTPS_PORT } from './wire/fields.ts';

/** Trust (`ca`, `insecure`), network (`backend`, `iface`) and transport options, as in `ringstack/quic`. */
export type ClientOptions = Omit<ConnectOptions, 'hostname' | 'port' | 'alpn'> & ClientLimits;

/**
 * Opens one connection to the origin of `url`, for requests on the stream interface. It follows no redirect, decodes
 * no body, and does not connect again. A stream's handlers run in the async context that made its request.
 *
 * A saved session holds none of the server's SETTINGS, so requests that go as early data follow the defaults.
 */
export function connect(url: string | URL, options: ClientOptions = {}): Promise<Http3Client> {
  warnOfUnknownOptions(
    'connect',
    options,
    HTTP_CLIENT_OPTIONS,
    UNSUPPORTED_BY_CLIENTS,
    UNSUPPORTED_BY_HTTP_CLIENTS,
  );
  return openSession(url, options);
}

export function portOf({ port }: URL): number {
  return port === '' ? HTTPS_PORT : Number(port);
}

/** `via` has the host and port to connect to, which may be others than the URL's, and `dial`'s callback. */
export async function openSession(
  url: string | URL,
  options: ClientOptions,
  extend?: Extend,
  via?: { at: URL; onFailure: (error: Error) => void },
): Promise<ClientSession> {
  if (!URL.canParse(String(url))) throw invalidArgument(`${String(url)} is not a URL`);
  const { protocol, host } = new URL(url);
  const at = via?.at ?? new URL(url);
  if (protocol !== 'https:') throw invalidArgument(`HTTP/3 needs an https: URL, not ${protocol}`);
  checkOptions(options);
  refuseUnsupported(options, UNSUPPORTED_BY_HTTP_CLIENTS);
  const { responseTimeoutMs } = options;
  const timeout = responseTimeoutMs === undefined ? undefined : responseTimeout(responseTimeoutMs);
  const ours = { hostname: at.hostname, port: portOf(at), alpn: [ALPN], reliableReset: !!extend };
  const connection = await dial({ ...options, ...ours }, via?.onFailure);
  return new ClientSession(connection, host, { ...options, responseTimeoutMs: timeout }, extend).start();
}

/** Checks the option, and gives a value that a timer can take. */
export function responseTimeout(ms: number): number {
  if (typeof ms === 'number' && ms >= 1) return Math.min(ms, MAX_TIMER_MS);
  throw invalidArgument(`responseTimeoutMs must be a number of at least 1, not ${String(ms)}`);
}
