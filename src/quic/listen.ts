import { checkGiven, invalidArgument } from '../common/arguments.ts';
import { RingstackError } from '../common/errors.ts';
import {
  CERTIFICATE_OPTIONS,
  LISTEN_OPTIONS,
  NETWORK,
  warnOfUnknownOptions,
  warnOfWrongTypes,
} from '../common/known-options.ts';
import { SYSTEM } from '../common/platform.ts';
import { Keyring } from '../crypto/keyring.ts';
import type { CryptoProviderName } from '../crypto/provider.ts';
import { selectProvider } from '../crypto/providers.ts';
import type { DatagramSocket, SocketAddress } from '../socket/contract.ts';
import { bindSocket } from '../socket/open.ts';
import { type NetworkOptions, networkOptionsIn } from '../socket/options.ts';
import { UNSUPPORTED_BY_SERVERS } from '../tls/node-options.ts';
import { serverTls, type ServerTlsOptions } from '../tls/server.ts';
import { type CertificateOptions, CertificateStore } from '../tls/x509/store.ts';
import type { QuicConnection, ServerStats } from './api.ts';
import { clientDrivers, Driver, lentToServers } from './endpoint/driver.ts';
import { Endpoint } from './endpoint/endpoint.ts';
import { resolve } from './endpoint/resolve.ts';
import { resetKeys } from './fleet/reset-keys.ts';
import { type ServerIdOptions, serverIdStamp } from './fleet/server-id.ts';
import type { WorkerEndpoint, WorkerPort } from './fleet/worker-port.ts';
import {
  type AdmissionOptions,
  admissionSettings,
  type TransportOptions,
  transportSettings,
} from './options.ts';
import { qlogFromEnvironment } from './qlog.ts';

/** The options of `listen`. */
export interface ListenOptions
  extends NetworkOptions, TransportOptions, AdmissionOptions, ServerTlsOptions, ServerIdOptions {
  /** A name or an address to listen on. Default `127.0.0.1`; `0.0.0.0` or `::` is every interface. */
  hostname?: string;
  /** Default 0: any free port. */
  port?: number;
  /** On `::`, leave IPv4 alone. */
  ipv6Only?: boolean;
  /**
   * A socket to listen on, in place of `hostname`, `port`, `ipv6Only` and the network options. The server takes over its
   * handlers until it closes; closing the socket is left to you.
   */
  socket?: DatagramSocket;
  /** A client has finished its handshake, or its early data has been accepted. */
  onConnection: (connection: QuicConnection) => void;
  /** A client's handshake failed, which the server survives. */
  onHandshakeError?: (error: Error, client: SocketAddress) => void;
}

/** A server that is listening. */
export interface QuicServer {
  readonly address: SocketAddress;
  readonly socket: DatagramSocket;
  readonly crypto: CryptoProviderName;
  stats(): ServerStats;
  /** For new connections. What is not given stays, and if it throws, nothing has changed. */
  setCertificates(options: CertificateOptions): void;
  /** Refuses new connections, and leaves the established ones be. */
  stopAccepting(): void;
  /** Closes every connection at once, with `errorCode` (default 0), and then the socket, unless that was given. */
  close(errorCode?: number): Promise<void>;
}

/** Starts a QUIC server. */
export async function listen(options: ListenOptions): Promise<QuicServer> {
  checkGiven(options);
  warnOfUnknownOptions('listen', options, LISTEN_OPTIONS, UNSUPPORTED_BY_SERVERS);
  if (typeof options.onConnection !== 'function') {
    throw new RingstackError('ERR_INVALID_OPTION', 'onConnection must be a function');
  }
  return startListener(options, new CertificateStore(options));
}

/** `listen` for the HTTP server, which shares its certificates with TCP and may be one of several workers. */
export async function startListener(
  options: ListenOptions,
  certificates: CertificateStore,
  worker?: WorkerPort,
): Promise<QuicServer> {
  warnOfWrongTypes(options);
  const config = {
    settings: transportSettings(options),
    admission: admissionSettings(options),
    keyring: new Keyring(options.secret),
    provider: selectProvider(options.crypto),
    tls: serverTls(options, certificates),
    trace: qlogFromEnvironment(),
    onConnection: options.onConnection,
    onHandshakeError: options.onHandshakeError,
  };
  const stamp = serverIdStamp(options, worker?.nextNonce);
  const socket = options.socket ?? (await openSocket(options, worker));
  const giveBack = options.socket && borrow(socket, options);
  const endpoint = new Endpoint(SYSTEM, { resetKeys: resetKeys(options, socket.local), stamp }, worker);
  const acceptor = endpoint.listen(config);
  const driver = new Driver(endpoint);
  driver.attach(socket);
  const forWorker: WorkerEndpoint = {
    hasHandshakes: () => [...acceptor.open].some(({ handshake }) => !handshake.isEstablished),
    reset: (id, { address, port }) =>
      acceptor.sendReset(socket, socket.peer(address, port), endpoint.ids.resetTokenFor(id)),
  };
  if (worker) worker.endpoint = forWorker;

  return {
    address: socket.local,
    socket,
    crypto: config.provider.name,
    stats: () => acceptor.stats(),
    setCertificates(fresh) {
      warnOfUnknownOptions('setCertificates', fresh, CERTIFICATE_OPTIONS);
      certificates.replace(fresh);
    },
    stopAccepting: () => acceptor.stopAccepting(),
    async close(errorCode) {
      acceptor.stopAccepting();
      for (const connection of acceptor.open) connection.close(errorCode);
      // The caller may be a handler, with a packet still in hand.
      await Promise.resolve();
      endpoint.shutDown(driver.now);
      if (giveBack) giveBack();
      else socket.close();
    },
  };
}

async function openSocket(options: ListenOptions, worker: WorkerPort | undefined): Promise<DatagramSocket> {
  const [address] = await resolve(options.hostname ?? '127.0.0.1', options);
  const { port, ipv6Only } = options;
  return bindSocket({ ...networkOptionsIn(options), address, port, ipv6Only, ...worker?.socket });
}

/** Checks the user's socket. The function that it returns gives the socket back, with the handlers that it had. */
function borrow(socket: DatagramSocket, options: ListenOptions): () => void {
  if (typeof socket.reserve !== 'function') throw invalidArgument('socket', 'a DatagramSocket', socket);
  for (const name of ['hostname', 'port', 'ipv6Only', ...Object.keys(NETWORK)] as (keyof ListenOptions)[])
    if (options[name] !== undefined)
      throw invalidArgument(name, 'left out when socket is given', options[name]);
  if (lentToServers.has(socket)) throw invalidArgument('socket', 'one that no server is using', socket.local);
  if (clientDrivers.get(socket)?.endpoint.hasOpenConnections())
    throw invalidArgument('socket', 'one with no open connection of a client', socket.local);
  lentToServers.add(socket);
  const { onBatch, onDrain, onError } = socket;
  let isBorrowed = true;
  return () => {
    if (!isBorrowed) return;
    isBorrowed = false;
    lentToServers.delete(socket);
    Object.assign(socket, { onBatch, onDrain, onError });
  };
}
