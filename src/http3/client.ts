import { connect as connectQuic, type ConnectOptions } from '../quic/index.ts';
import { refuseUnsupported } from '../tls/node-options.ts';
import type { Http3Client, HttpLimits } from './api.ts';
import { ClientSession } from './session/client-session.ts';
import { invalidArgument } from './errors.ts';
import { UNSUPPORTED_BY_HTTP_CLIENTS } from './session/node-options.ts';
import { ALPN, checkOptions } from './session/session.ts';

/** Trust (`ca`, `insecure`), network (`backend`, `iface`) and transport options, as in `ringstack/quic`. */
export type ClientOptions = Omit<ConnectOptions, 'hostname' | 'port' | 'alpn'> & HttpLimits;

const HTTPS_PORT = 443;

/** Opens a connection to the origin of `url`, for requests on the stream interface. */
export async function connect(url: string | URL, options: ClientOptions = {}): Promise<Http3Client> {
  if (!URL.canParse(String(url))) throw invalidArgument(`${String(url)} is not a URL`);
  const { protocol, host, hostname, port } = new URL(url);
  if (protocol !== 'https:') throw invalidArgument(`HTTP/3 needs an https: URL, not ${protocol}`);
  checkOptions(options);
  refuseUnsupported(options, UNSUPPORTED_BY_HTTP_CLIENTS);
  const connection = await connectQuic({
    ...options,
    hostname,
    port: port === '' ? HTTPS_PORT : Number(port),
    alpn: [ALPN],
  });
  return new ClientSession(connection, host, options).start();
}
