import { checkGiven, invalidArgument } from '../common/arguments.ts';
import { RingstackError, toError } from '../common/errors.ts';
import { CONNECT_OPTIONS, warnOfUnknownOptions, warnOfWrongTypes } from '../common/known-options.ts';
import { SYSTEM } from '../common/platform.ts';
import { selectProvider } from '../crypto/providers.ts';
import type { DatagramSocket } from '../socket/contract.ts';
import { bindSocket } from '../socket/open.ts';
import { type NetworkOptions, networkOptionsIn } from '../socket/options.ts';
import { clientTls, type ClientTlsOptions } from '../tls/client.ts';
import { UNSUPPORTED_BY_CLIENTS } from '../tls/node-options.ts';
import type { QuicConnection } from './api.ts';
import type { Connection, ConnectionConfig, ConnectionObserver } from './connection/connection.ts';
import { clientDrivers, Driver, lentToServers } from './endpoint/driver.ts';
import { Endpoint } from './endpoint/endpoint.ts';
import { resolve, withoutBrackets } from './endpoint/resolve.ts';
import { QuicError } from './errors.ts';
import { type TransportOptions, transportSettings } from './options.ts';
import { qlogFromEnvironment } from './qlog.ts';

/** How long one address has before the next is tried beside it (RFC 8305 §5). */
const HEAD_START_MS = 250;

/** The options of `connect`. */
export interface ConnectOptions
  extends NetworkOptions, TransportOptions, Omit<ClientTlsOptions, 'servername'> {
  /** The server's name or address. A name's addresses are tried 250 ms apart, IPv4 first. */
  hostname: string;
  port: number;
  /** The name that the certificate must have. Default: `hostname`. */
  servername?: string;
  /** Gives up on the handshake. It has no effect afterwards. */
  signal?: AbortSignal;
  /** A socket for many connections to share. They take over its handlers; closing it is left to you. */
  socket?: DatagramSocket;
}

/**
 * Connects to a QUIC server, trying each address of its name, and resolves once the handshake is done.
 * With `earlyData` and a `session` that allows it, it resolves at once, and a failure goes to `onClose`.
 */
export async function connect(options: ConnectOptions): Promise<QuicConnection> {
  checkGiven(options);
  warnOfUnknownOptions('connect', options, CONNECT_OPTIONS, UNSUPPORTED_BY_CLIENTS);
  return dial(options);
}

/** `connect` for HTTP/3, which has options of its own among these. `onFailure` hears of each address that fails. */
export async function dial(
  options: ConnectOptions,
  onFailure?: (error: Error) => void,
): Promise<QuicConnection> {
  const { hostname, port, signal } = options;
  if (typeof hostname !== 'string' || hostname === '') {
    throw new RingstackError('ERR_INVALID_OPTION', 'hostname must be a name or an IP address');
  }
  if (!Number.isInteger(port) || port < 1 || port > 0xffff) {
    throw new RingstackError('ERR_INVALID_OPTION', `port must be from 1 to 65535, not ${port}`);
  }
  warnOfWrongTypes(options);
  const config: ConnectionConfig = {
    settings: transportSettings(options),
    provider: selectProvider(options.crypto),
    tls: clientTls({ ...options, servername: options.servername ?? withoutBrackets(hostname) }),
    trace: qlogFromEnvironment(),
  };
  const addresses = await resolve(hostname, options);
  signal?.throwIfAborted();
  return race(addresses, { ...config, racesOtherAddresses: addresses.length > 1 }, options, onFailure);
}

/** Tries the addresses one after another, and keeps the first to succeed. */
function race(
  addresses: string[],
  config: ConnectionConfig,
  options: ConnectOptions,
  onFailure?: (error: Error) => void,
): Promise<Connection> {
  return new Promise((resolve, reject) => {
    const { signal } = options;
    const connections: Connection[] = [];
    const errors: Error[] = [];
    let started = 0;
    let timer: NodeJS.Timeout | undefined;
    let isOver = false;

    const finish = (winner?: Connection): void => {
      isOver = true;
      clearTimeout(timer);
      signal?.removeEventListener('abort', onAbort);
      for (const connection of connections) if (connection !== winner) connection.close();
    };
    const onAbort = (): void => {
      finish();
      reject(signal!.reason as Error);
    };
    const onStarted = (connection: Connection): void => {
      if (isOver) connection.close();
      else connections.push(connection);
    };
    const onFailed = (error: unknown): void => {
      if (!isOver) onFailure?.(toError(error));
      if (isOver) return;
      if (errors.push(toError(error)) < addresses.length) return startNext();
      finish();
      // A server that answered has more to tell than an address where there was none.
      reject(errors.find((each) => !isSilence(each)) ?? errors[0]);
    };
    const startNext = (): void => {
      clearTimeout(timer);
      if (started === addresses.length) return;
      attempt(addresses[started++], config, options, onStarted).then((connection) => {
        if (isOver) return;
        finish(connection);
        resolve(connection);
      }, onFailed);
      if (started < addresses.length) timer = setTimeout(startNext, HEAD_START_MS);
    };
    signal?.addEventListener('abort', onAbort);
    startNext();
  });
}

function isSilence(error: Error): boolean {
  if (error instanceof QuicError)
    return ['ERR_QUIC_UNREACHABLE', 'ERR_QUIC_HANDSHAKE_TIMEOUT'].includes(error.code);
  return 'errno' in error;
}

function driverFor(socket: DatagramSocket): Driver {
  if (lentToServers.has(socket)) throw invalidArgument('socket', 'one that no server is using', socket.local);
  let driver = clientDrivers.get(socket);
  if (!driver) {
    clientDrivers.set(socket, (driver = new Driver(new Endpoint(SYSTEM))));
    driver.attach(socket);
  }
  return driver;
}

/** Connects to one address. Unless it is given a socket, the connection has one of its own, and closes it. */
async function attempt(
  remote: string,
  config: ConnectionConfig,
  options: ConnectOptions,
  onStarted: (connection: Connection) => void,
): Promise<Connection> {
  const openSocket = ({ address, port }: { address?: string; port?: number }): Promise<DatagramSocket> =>
    bindSocket({ ...networkOptionsIn(options), address, port, remote, remotePort: options.port });
  const socket = options.socket ?? (await openSocket({}));
  const driver = driverFor(socket);
  let ownSocket = options.socket ? undefined : socket;
  let isReferenced = true;

  const setReferenced = (wanted: boolean): void => {
    isReferenced = wanted;
    if (wanted) ownSocket?.ref();
    else ownSocket?.unref();
  };
  const migrate: ConnectionObserver['migrate'] = async (connection, local) => {
    const next = await openSocket(local);
    driver.attach(next);
    const previous = connection.socket;
    await new Promise<void>((resolve, reject) => {
      connection.paths.moveTo(next, (error) => {
        const hasMoved = connection.socket === next;
        if (hasMoved) ownSocket = next;
        setReferenced(isReferenced);
        (hasMoved ? previous : next).close();
        if (error) reject(error);
        else resolve();
      });
    });
  };

  return new Promise((resolve, reject) => {
    const observer: ConnectionObserver = {
      onEarly: resolve,
      onEstablished: resolve,
      // Whoever is told of the close may close the socket next, or exit.
      onClosing: (connection) => driver.endpoint.sendClose(connection, driver.now),
      onClosed(_, error) {
        setReferenced(false);
        reject(error ?? new QuicError('ERR_QUIC_CLOSED', 'the connection closed during the handshake'));
      },
      onForgotten: () => ownSocket?.close(),
      setReferenced,
      migrate: ownSocket && migrate,
    };
    try {
      const connection = driver.endpoint.connect(
        config,
        socket,
        socket.peer(remote, options.port),
        observer,
        driver.now,
      );
      const { handshake } = connection;
      // This comes after the turn that sends the ClientHello.
      if (handshake.tls.warmUp) setImmediate(() => handshake.resume(handshake.tls.warmUp!));
      onStarted(connection);
    } catch (error) {
      ownSocket?.close();
      throw error;
    }
  });
}
