/** From a URL to the client's end of a connection. */
import { type ConnectOptions, dial } from '../../quic/connect.ts';
import { refuseUnsupported } from '../../tls/node-options.ts';
import { invalidArgument } from '../errors.ts';
import { type ClientLimits, ClientSession } from './client-session.ts';
import type { Extend } from './extension.ts';
import { UNSUPPORTED_BY_HTTP_CLIENTS } from './node-options.ts';
import { ALPN, checkOptions } from './session.ts';

/** Trust (`ca`, `insecure`), network (`backend`, `iface`) and transport options, as in `ringstack/quic`. */
export type ClientOptions = Omit<ConnectOptions, 'hostname' | 'port' | 'alpn'> & ClientLimits;

const HTTPS_PORT = 443;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export async function openSession(
  url: string | URL,
  options: ClientOptions,
  extend?: Extend,
): Promise<ClientSession> {
  if (!URL.canParse(String(url))) throw invalidArgument(`${String(url)} is not a URL`);
  const { protocol, host, hostname, port } = new URL(url);
  if (protocol !== 'https:') throw invalidArgument(`HTTP/3 needs an https: URL, not ${protocol}`);
  checkOptions(options);
  refuseUnsupported(options, UNSUPPORTED_BY_HTTP_CLIENTS);
  const { responseTimeoutMs } = options;
  const timeout = responseTimeoutMs === undefined ? undefined : responseTimeout(responseTimeoutMs);
  const connection = await dial({
    ...options,
    hostname,
    port: port === '' ? HTTPS_PORT : Number(port),
    alpn: [ALPN],
  });
  return new ClientSession(connection, host, { ...options, responseTimeoutMs: timeout }, extend).start();
}

/** Checks the option, and gives a value that a timer can take. */
export function responseTimeout(ms: number): number {
  if (typeof ms === 'number' && ms >= 1) return Math.min(ms, LONGEST_TIMER_MS);
  throw invalidArgument(`responseTimeoutMs must be a number of at least 1, not ${String(ms)}`);
}
