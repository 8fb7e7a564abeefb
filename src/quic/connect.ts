import { RingstackError, toError } from '../common/errors.ts';
import { CONNECT_OPTIONS, warnOfUnknownOptions } from '../common/known-options.ts';
import { SYSTEM } from '../common/platform.ts';
import { selectProvider } from '../crypto/providers.ts';
import type { DatagramSocket } from '../socket/contract.ts';
import { bindSocket } from '../socket/open.ts';
import { type NetworkOptions, networkOptionsIn } from '../socket/options.ts';
import { clientTls, type ClientTlsOptions } from '../tls/client.ts';
import { UNSUPPORTED_BY_CLIENTS } from '../tls/node-options.ts';
import type { QuicConnection } from './api.ts';
import type { Connection, ConnectionConfig, ConnectionObserver } from './connection/connection.ts';
import { Driver } from './endpoint/driver.ts';
import { Endpoint } from './endpoint/endpoint.ts';
import { resolve, withoutBrackets } from './endpoint/resolve.ts';
import { QuicError } from './errors.ts';
import { type TransportOptions, transportSettings } from './options.ts';
import { qlogFromEnvironment } from './qlog.ts';

/** How long one address has before the next is tried beside it (RFC 8305 §5). */
const HEAD_START_MS = 250;

export interface ConnectOptions
  extends NetworkOptions, TransportOptions, Omit<ClientTlsOptions, 'servername'> {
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
  warnOfUnknownOptions('connect', options, CONNECT_OPTIONS, UNSUPPORTED_BY_CLIENTS);
  return dial(options);
}

/** `connect` for HTTP/3, which has options of its own among these. */
export async function dial(options: ConnectOptions): Promise<QuicConnection> {
  const { hostname, port, signal } = options;
  if (typeof hostname !== 'string' || hostname === '') {
    throw new RingstackError('ERR_INVALID_OPTION', 'hostname must be a name or an IP address');
  }
  if (!Number.isInteger(port) || port < 1 || port > 0xffff) {
    throw new RingstackError('ERR_INVALID_OPTION', `port must be from 1 to 65535, not ${port}`);
  }
  const config: ConnectionConfig = {
    settings: transportSettings(options),
    provider: selectProvider(options.crypto),
    tls: clientTls({ ...options, servername: options.servername ?? withoutBrackets(hostname) }),
    trace: qlogFromEnvironment(),
  };
  const addresses = await resolve(hostname, options);
  signal?.throwIfAborted();
  const raced = { ...config, racesOtherAddresses: addresses.length > 1 };
  const attempts = addresses.map((address) => new Attempt(address, raced, options));
  return race(attempts, signal);
}

/** Starts the attempts one after another, and keeps the first to succeed. */
function race(attempts: Attempt[], signal: AbortSignal | undefined): Promise<Connection> {
  return new Promise((resolve, reject) => {
    const errors: Error[] = [];
    let started = 0;
    let timer: NodeJS.Timeout | undefined;
    let isOver = false;

    const finish = (winner?: Attempt): void => {
      isOver = true;
      clearTimeout(timer);
      signal?.removeEventListener('abort', onAbort);
      for (const attempt of attempts) if (attempt !== winner) attempt.cancel();
    };
    const onAbort = (): void => {
      finish();
      // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- the caller's own reason
      reject(signal!.reason);
    };
    const onFailed = (error: unknown): void => {
      if (isOver) return;
      if (errors.push(toError(error)) < attempts.length) return startNext();
      finish();
      // A server that answered has more to tell than an address where there was none.
      reject(errors.find((each) => !isSilence(each)) ?? errors[0]);
    };
    const startNext = (): void => {
      clearTimeout(timer);
      const attempt = attempts.at(started++);
      if (started < attempts.length) timer = setTimeout(startNext, HEAD_START_MS);
      attempt?.start().then((connection) => {
        if (isOver) return;
        finish(attempt);
        resolve(connection);
      }, onFailed);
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

const sharedDrivers = new WeakMap<DatagramSocket, Driver>();

function driverFor(socket: DatagramSocket): Driver {
  let driver = sharedDrivers.get(socket);
  if (!driver) {
    sharedDrivers.set(socket, (driver = new Driver(new Endpoint(SYSTEM))));
    driver.attach(socket);
  }
  return driver;
}

/** A connection to one address, and the socket that it owns. */
class Attempt {
  readonly #address: string;
  readonly #config: ConnectionConfig;
  readonly #options: ConnectOptions;
  #ownSocket: DatagramSocket | undefined;
  #connection: Connection | undefined;
  #isCancelled = false;
  #isReferenced = true;

  constructor(address: string, config: ConnectionConfig, options: ConnectOptions) {
    this.#address = address;
    this.#config = config;
    this.#options = options;
  }

  async start(): Promise<Connection> {
    const socket = this.#options.socket ?? (this.#ownSocket = await this.#openSocket({}));
    const driver = driverFor(socket);
    return new Promise<Connection>((resolve, reject) => {
      const observer: ConnectionObserver = {
        onEarly: resolve,
        onEstablished: resolve,
        // Whoever is told of the close may close the socket next, or exit.
        onClosing: (connection) => driver.endpoint.sendClose(connection, driver.now),
        onClosed: (_, error) => {
          this.#setReferenced(false);
          reject(error ?? new QuicError('ERR_QUIC_CLOSED', 'the connection closed during the handshake'));
        },
        onForgotten: () => this.#ownSocket?.close(),
        setReferenced: (isReferenced) => this.#setReferenced(isReferenced),
        migrate: this.#ownSocket && ((connection, local) => this.#migrate(connection, driver, local)),
      };
      const peer = socket.peer(this.#address, this.#options.port);
      this.#connection = driver.endpoint.connect(this.#config, socket, peer, observer, driver.now);
      if (this.#isCancelled) this.cancel();
    }).catch((error: unknown) => {
      if (!this.#connection) this.#ownSocket?.close();
      throw error;
    });
  }

  cancel(): void {
    this.#isCancelled = true;
    this.#connection?.close();
  }

  #openSocket({ address, port }: { address?: string; port?: number }): Promise<DatagramSocket> {
    const peer = { remote: this.#address, remotePort: this.#options.port };
    return bindSocket({ ...networkOptionsIn(this.#options), address, port, ...peer });
  }

  #setReferenced(isReferenced: boolean): void {
    this.#isReferenced = isReferenced;
    if (isReferenced) this.#ownSocket?.ref();
    else this.#ownSocket?.unref();
  }

  async #migrate(
    connection: Connection,
    driver: Driver,
    local: { address?: string; port?: number },
  ): Promise<void> {
    const socket = await this.#openSocket(local);
    driver.attach(socket);
    const previous = connection.socket;
    await new Promise<void>((resolve, reject) => {
      connection.paths.moveTo(socket, (error) => {
        const hasMoved = connection.socket === socket;
        if (hasMoved) this.#ownSocket = socket;
        this.#setReferenced(this.#isReferenced);
        (hasMoved ? previous : socket).close();
        if (error) reject(error);
        else resolve();
      });
    });
  }
}
