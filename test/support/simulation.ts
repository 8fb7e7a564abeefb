/** A QUIC server and its clients on a simulated network. Nothing here waits for real time. */
import { Keyring } from '../../src/crypto/keyring.ts';
import { selectProvider } from '../../src/crypto/providers.ts';
import { Endpoint } from '../../src/quic/endpoint/endpoint.ts';
import { resetKeys } from '../../src/quic/fleet/reset-keys.ts';
import { serverIdStamp } from '../../src/quic/fleet/server-id.ts';
import { admissionSettings, transportSettings } from '../../src/quic/options.ts';
import { clientTls } from '../../src/tls/client.ts';
import { serverTls } from '../../src/tls/server.ts';
import { makeServerCertificate } from './certificates.ts';
import { SEED } from './seed.ts';
import { Link, Network, seededRandom } from './simulated-network.ts';

export const SERVER_ADDRESS = { address: '192.0.2.1', port: 443, family: 'IPv4' };
const certificate = await makeServerCertificate();

/** Its date runs with the network's virtual clock, from the real one, by which certificates are judged. */
function simulatedPlatform(seed, network) {
  const random = seededRandom(seed);
  const startedAt = Date.now() - network.now;
  return {
    wallClock: () => Math.floor(startedAt + network.now),
    randomBytes: (length) => Uint8Array.from({ length }, () => 256 * random()),
  };
}

export class Simulation {
  /** Client to server, and server to client. */
  up = new Link();
  down = new Link();
  /** The server's side of each connection, as it is established. */
  accepted = [];
  handshakeErrors = [];
  /** Timers fire only at multiples of this, as Node's do at whole milliseconds; 0 is exact. */
  timerTick = 0;
  clientAddress = '192.0.2.2';
  #endpoints = new Set();
  #clientOptions;
  #nextPort = 50000;

  /** `server` and `client` are options of `listen` and `connect`; `link` has fields of both Links. */
  constructor({ seed = SEED, link = {}, server = {}, client = {} } = {}) {
    this.network = new Network(seed);
    this.platform = simulatedPlatform(seed, this.network);
    this.setLinks(link);
    this.#clientOptions = client;
    this.startServer(server);
  }

  get now() {
    return this.network.now;
  }

  setLinks(fields) {
    Object.assign(this.up, fields);
    Object.assign(this.down, fields);
  }

  /** Replaces the server, if there is one, as a crash and restart would. */
  startServer(options = {}) {
    this.serverSocket?.close();
    this.#endpoints.delete(this.serverEndpoint);
    this.serverEndpoint = new Endpoint(this.platform, {
      resetKeys: resetKeys(options, SERVER_ADDRESS),
      stamp: serverIdStamp(options),
    });
    this.serverSocket = this.#attach(
      this.serverEndpoint,
      this.down,
      SERVER_ADDRESS.address,
      SERVER_ADDRESS.port,
    );
    this.serverSettings = transportSettings(options);
    this.acceptor = this.serverEndpoint.listen({
      settings: this.serverSettings,
      admission: admissionSettings(options),
      keyring: new Keyring(options.secret, this.platform),
      provider: selectProvider(options.crypto),
      tls: serverTls({ alpn: ['h3'], ...certificate, ...options }, undefined, this.platform),
      trace: options.trace,
      onHandshakeError: (error) => {
        this.handshakeErrors.push(error);
        return options.onHandshakeError?.(error);
      },
      onConnection: (connection) => {
        this.accepted.push(connection);
        return options.onConnection?.(connection);
      },
    });
  }

  /** Starts a client. The result's `early`, `established`, `closed` and `error` follow its life. */
  dial(overrides = {}) {
    const options = { ...this.#clientOptions, ...overrides };
    const endpoint = new Endpoint(this.platform);
    const socket = this.openClientSocket(endpoint);
    const attempt = {
      endpoint,
      socket,
      early: false,
      established: false,
      closed: false,
      forgotten: false,
      error: undefined,
    };
    const config = {
      settings: transportSettings(options),
      provider: selectProvider(options.crypto),
      tls: clientTls(
        { alpn: ['h3'], servername: 'localhost', ca: certificate.ca, ...options },
        this.platform,
      ),
      trace: options.trace,
      racesOtherAddresses: options.racesOtherAddresses,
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
    attempt.connection = endpoint.connect(config, socket, options.to ?? SERVER_ADDRESS, observer, this.now);
    return attempt;
  }

  openClientSocket(endpoint, address = this.clientAddress) {
    return this.#attach(endpoint, this.up, address, this.#nextPort++);
  }

  /** Runs a handshake, and returns the two ends. */
  connect(overrides) {
    const known = this.accepted.length;
    const attempt = this.dial(overrides);
    this.runUntil(() => attempt.closed || (attempt.established && this.accepted.length > known));
    if (attempt.closed) throw attempt.error;
    return { client: attempt.connection, server: this.accepted[known], attempt };
  }

  /** Throws if `isDone` does not hold within `limitMs` of virtual time. */
  runUntil(isDone, limitMs = 600_000) {
    if (!this.#run(isDone, this.now + limitMs)) throw new Error(`still waiting after ${limitMs} ms`);
  }

  runFor(ms) {
    this.#run(() => false, this.now + ms);
  }

  #attach(endpoint, link, address, port) {
    const socket = this.network.openSocket(link, address, port);
    socket.onBatch = (batch) => endpoint.handleBatch(socket, batch, this.now);
    socket.onDrain = () => endpoint.handleDrain();
    this.#endpoints.add(endpoint);
    return socket;
  }

  #run(isDone, endAt) {
    const { network } = this;
    for (let stalls = 0; ;) {
      let next = network.nextArrival;
      for (const endpoint of this.#endpoints) {
        endpoint.handleTimeout(this.now);
        for (let polls = 0; endpoint.pollTransmit(this.now); polls++) {
          if (polls > 100_000) throw new Error('an endpoint never stops sending');
        }
        const tick = this.timerTick;
        const timer = tick > 0 ? (Math.floor(endpoint.deadline / tick) + 1) * tick : endpoint.deadline;
        next = Math.min(next, network.nextArrival, timer);
      }
      if (isDone()) return true;
      if (this.now >= endAt) return false;
      stalls = next > this.now ? 0 : stalls + 1;
      if (stalls > 100) throw new Error('a deadline stays in the past, which would spin');
      network.now = Math.min(Math.max(next, this.now), endAt);
      network.deliver();
    }
  }
}

/** A connected `client` and `server`, and the `simulation` that moves their packets. */
export function simulatedPair(options) {
  const simulation = new Simulation(options);
  return { simulation, ...simulation.connect() };
}
