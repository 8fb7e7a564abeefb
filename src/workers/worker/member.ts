/** A worker's place on a shared port, and its side of the talk with the primary. */
import cluster from 'node:cluster';
import { setTimeout as sleep } from 'node:timers/promises';
import { advance, connectTo, dieWithParent } from '../../../shim/unix.ts';
import { type Code, RingstackError } from '../../common/errors.ts';
import type { WorkerEndpoint, WorkerPort } from '../../quic/fleet/worker-port.ts';
import type { DatagramBatch, SocketAddress } from '../../socket/contract.ts';
import { Channel, closeAll } from '../channel.ts';
import {
  type Fds,
  PRIMARY_VARIABLE,
  type Seat,
  type SeatRequest,
  type SeatState,
  type SeatStates,
  type ToPrimary,
  type ToWorker,
} from '../protocol.ts';
import { resetClients, Roster } from './roster.ts';
import { Strays } from './strays.ts';

/** A client that has just finished its handshake gets this long to send its first request. */
const QUIET_MS = 150;
/** The longest that each step of leaving waits for handshakes. */
const SETTLE_MS = { leaving: 1000, draining: 3000 };

export class Member implements WorkerPort {
  readonly workerId: number;
  readonly socket: WorkerPort['socket'];
  readonly tcpFd: number | undefined;
  readonly seat: Seat;
  readonly fds: Fds;
  readonly strays = new Strays();
  readonly nextNonce = (): number => advance(this.fds.nonces![0], 1);
  /** A new version has the port. */
  onReplaced: () => void = () => {};

  readonly #channel: Channel<ToWorker, ToPrimary>;
  readonly #roster: Roster;
  #endpoint: WorkerEndpoint | undefined;
  #states: SeatStates = [];
  #onStates: () => void = () => {};
  #hasSuccessor = false;
  #isReplaced = false;

  private constructor(channel: Channel<ToWorker, ToPrimary>, seat: Seat, fds: Fds) {
    this.workerId = seat.index;
    const { xdp } = seat;
    const queueShare = xdp && {
      ...xdp,
      maps: Object.fromEntries(xdp.mapNames.map((name, at) => [name, fds.maps![at]])),
    };
    this.socket = { adoptFd: fds.udp![0], queueShare };
    this.tcpFd = fds.tcp![0];
    this.seat = seat;
    this.fds = fds;
    this.#channel = channel;
    this.#roster = new Roster(fds.roster![0]);
    channel.onMessage = (message, sent) => this.#handle(message, sent);
    channel.onClose = () => this.#onStates();
  }

  static async join(request: SeatRequest): Promise<Member> {
    const name = process.env[PRIMARY_VARIABLE];
    const fd = cluster.isWorker && name ? connectTo(name) : undefined;
    if (fd === undefined) {
      const remedy = "Import 'ringstack/workers' there too, before it forks";
      throw new RingstackError('ERR_WORKER', `the cluster's primary process shares no ports. ${remedy}.`);
    }
    dieWithParent();
    const channel = new Channel<ToWorker, ToPrimary>(fd);
    channel.send({ type: 'join', request });
    const [answer, fds] = await channel.answer('the primary');
    if (answer.type === 'seat') return new Member(channel, answer.seat, fds);
    channel.close();
    const { code, message } = answer as Extract<ToWorker, { type: 'refused' }>;
    throw new RingstackError(code as Code, message);
  }

  onListening(endpoint: WorkerEndpoint): void {
    this.#endpoint = endpoint;
  }

  forward(owner: number, batch: DatagramBatch, index: number, mayBeNew = false): boolean {
    const state = this.#states[owner];
    const takesInitials = state === 'accepting' || state === 'leaving';
    // On xdp a new client stays with the queue that it reached. On kernel this follows the filter.
    if (mayBeNew && (this.seat.xdp || !this.strays.reaches(owner) || !takesInitials)) return false;
    // RFC 9000 §21.11: no reset for what may be alive elsewhere. A worker answers before it is known to
    // accept, and a server never hears of its successor's workers.
    const mayBeAlive = state ? state !== 'empty' : this.#hasSuccessor;
    if (owner === this.workerId || !mayBeAlive) return false;
    this.strays.handOver(owner, batch, index);
    return true;
  }

  onIdUsed(id: Uint8Array, client: SocketAddress): () => void {
    return this.#roster.add(id, client);
  }

  /** Resolves once the primary has acted on it, or has gone. */
  become(state: SeatState): Promise<void> {
    this.#channel.send({ type: 'state', state });
    return new Promise((resolve) => {
      const patience = setTimeout(resolve, SETTLE_MS.draining);
      this.#onStates = () => {
        if (this.#states[this.workerId] !== state && !this.#channel.closed) return;
        clearTimeout(patience);
        resolve();
      };
      this.#onStates();
    });
  }

  /** Has new clients sent to the others, and lets in those who were on their way here. */
  async leave(mayWait: () => boolean): Promise<void> {
    for (const state of ['leaving', 'draining'] as const) {
      await this.become(state);
      const deadline = performance.now() + SETTLE_MS[state];
      const isWorthIt = (): boolean =>
        (this.#isReplaced || this.#states.includes('accepting')) && performance.now() < deadline && mayWait();
      for (let quiet = 0; quiet < 2 && isWorthIt(); quiet = this.#endpoint!.hasHandshakes() ? 0 : quiet + 1)
        await sleep(QUIET_MS);
    }
  }

  /** The socket and the TCP listener close their own descriptors. */
  close(): void {
    const { roster = [], inbox = [], maps = [], nonces = [] } = this.fds;
    this.strays.close();
    this.#channel.close();
    closeAll([...roster, ...inbox, ...maps, ...nonces]);
  }

  #handle(message: ToWorker, fds: Fds): void {
    if (message.type === 'seats') {
      this.#states = message.states;
      this.#hasSuccessor = message.hasSuccessor;
      this.#onStates();
    } else if (message.type === 'outbox') {
      this.strays.addOutbox(message.seat, fds.outbox![0]);
    } else if (message.type === 'reset') {
      void resetClients(fds.roster![0], this.#endpoint!);
    } else if (message.type === 'replaced') {
      this.#isReplaced = true;
      this.onReplaced();
    }
  }
}
