/** A QUIC server and its clients on the network of ringstack/testing, with their insides in view. */
import { Network } from '../../src/testing/network.ts';
import { startClient, startServer } from '../../src/testing/quic.ts';
import { makeServerCertificate } from './certificates.ts';
import { SEED } from './seed.ts';

export const SERVER_ADDRESS = { address: '192.0.2.1', port: 443, family: 'IPv4' };
const certificate = await makeServerCertificate();

export class Simulation extends Network {
  /** The server's side of each connection, as it is established. */
  accepted = [];
  handshakeErrors = [];
  clientAddress = '192.0.2.2';
  #clientOptions;
  #nextPort = 50000;

  /** `server` and `client` are options of `listen` and `connect`; `link` has fields of both Links. */
  constructor({ seed = SEED, link = {}, server = {}, client = {} } = {}) {
    super(seed);
    this.setLinks(link);
    this.#clientOptions = client;
    this.startServer(server);
  }

  setLinks(fields) {
    Object.assign(this.up, fields);
    Object.assign(this.down, fields);
  }

  /** Replaces the server, if there is one, as a crash and restart would. */
  startServer(options = {}) {
    this.serverSocket?.close();
    this.endpoints.delete(this.serverEndpoint);
    this.serverSocket = this.openSocket(this.down, SERVER_ADDRESS.address, SERVER_ADDRESS.port);
    const started = startServer(this, this.serverSocket, {
      alpn: ['h3'],
      ...certificate,
      ...options,
      onHandshakeError: (error) => {
        this.handshakeErrors.push(error);
        return options.onHandshakeError?.(error);
      },
      onConnection: (connection) => {
        this.accepted.push(connection);
        return options.onConnection?.(connection);
      },
    });
    this.serverEndpoint = started.endpoint;
    this.serverSettings = started.settings;
    this.acceptor = started.acceptor;
  }

  /** Starts a client. The result's `early`, `established`, `closed` and `error` follow its life. */
  dial(overrides = {}) {
    const options = { alpn: ['h3'], ca: certificate.ca, ...this.#clientOptions, ...overrides };
    const socket = this.openSocket(this.up, this.clientAddress, this.#nextPort++);
    const attempt = {
      socket,
      early: false,
      established: false,
      closed: false,
      forgotten: false,
      error: undefined,
    };
    const observer = {
      onEarly: () => (attempt.early = true),
      onEstablished: (connection) => {
        attempt.established = true;
        options.onConnection?.(connection);
      },
      onClosed: (_, error) => Object.assign(attempt, { closed: true, error }),
      onForgotten: () => (attempt.forgotten = true),
    };
    return Object.assign(attempt, startClient(this, socket, options.to ?? SERVER_ADDRESS, options, observer));
  }

  openClientSocket(endpoint, address = this.clientAddress) {
    return this.attach(endpoint, this.openSocket(this.up, address, this.#nextPort++));
  }

  /** Runs a handshake, and returns the two ends. */
  connect(overrides) {
    const known = this.accepted.length;
    const attempt = this.dial(overrides);
    this.runUntil(() => attempt.closed || (attempt.established && this.accepted.length > known));
    if (attempt.closed) throw attempt.error;
    return { client: attempt.connection, server: this.accepted[known], attempt };
  }
}

/** A connected `client` and `server`, and the `simulation` that moves their packets. */
export function simulatedPair(options) {
  const simulation = new Simulation(options);
  return { simulation, ...simulation.connect() };
}
