/** The workers on one port: who has which seat, and what follows when one comes or goes. */
import { datagramPair, memoryFile } from '../../../shim/unix.ts';
import { RingstackError } from '../../common/errors.ts';
import { selfSignedCertificate, type SelfSignedCertificate } from '../../tls/x509/self-signed.ts';
import { type Channel, closeAll } from '../channel.ts';
import {
  isLiving,
  MAX_SEATS,
  type SeatRequest,
  type SeatState,
  type SeatStates,
  type ToPrimary,
  type ToWorker,
} from '../protocol.ts';
import type { SharedQueues } from './queues.ts';
import { Succession } from './succession.ts';

/** Some of a cluster's workers may have other work, and never come. */
const LATECOMER_MS = 10_000;

export type WorkerChannel = Channel<ToPrimary, ToWorker>;

interface OwnSeat {
  state: SeatState;
  channel?: WorkerChannel;
}

export class Group {
  /** The last worker has closed its server in order. */
  onAbandoned: () => void = () => {};
  /** A new version has the port, and the workers have been told. */
  onReplaced: (successorPid: number) => void = () => {};
  /** Whether the server may yet give up its start. The earlier version has to outlast that. */
  isOnTrial: () => boolean = () => false;

  readonly #succession: Succession;
  readonly #queues: SharedQueues | undefined;
  readonly #expected: number;
  readonly #seats = new Map<number, OwnSeat>();
  /** By seat. Strays go in at one end, and come out at the other. */
  readonly #pairs = new Map<number, [inbox: number, outbox: number]>();
  /** Those of dead workers, until a living one can reset their clients. */
  readonly #rosters: number[] = [];
  #certificate: Promise<SelfSignedCertificate> | undefined;
  #usesTcp = false;
  #latecomers: NodeJS.Timeout | undefined;

  private constructor(succession: Succession, queues: SharedQueues | undefined, expected: number) {
    this.#succession = succession;
    this.#queues = queues;
    this.#expected = expected;
    succession.onChange = () => this.update();
    succession.onRetire = (successorPid) => {
      for (const { channel } of this.#seats.values()) channel?.send({ type: 'replaced' });
      this.onReplaced(successorPid);
    };
  }

  static async open(request: SeatRequest, workers: number): Promise<Group> {
    // First, so that a port that is taken never costs the link a reset.
    const succession = await Succession.begin(request);
    try {
      const xdp = request.socket.backend === 'xdp' ? await import('./queues.ts') : undefined;
      return new Group(succession, await xdp?.shareQueues(request.socket, workers), workers);
    } catch (error) {
      succession.close();
      throw error;
    }
  }

  get predecessorPid(): number | undefined {
    return this.#succession.predecessorPid;
  }

  async seat(channel: WorkerChannel, { names, tcp }: SeatRequest): Promise<void> {
    const certificate = names && (await (this.#certificate ??= selfSignedCertificate(names)));
    if (channel.closed) return;
    const { port, keys, nonces } = this.#succession;
    const index = this.#freeSeat();
    const lent = this.#queues?.lend(index);
    port.prepareSeat(index, tcp);
    this.#usesTcp ||= tcp;
    const inbox = this.#inboxOf(index);
    const seat: OwnSeat = { state: 'starting', channel };
    const roster = memoryFile();
    this.#seats.set(index, seat);
    channel.onMessage = (message) => {
      if (message.type === 'state') seat.state = message.state;
      this.update();
    };
    channel.onClose = () => {
      this.#seats.set(index, { state: 'empty' });
      if (isLiving(seat.state)) this.#rosters.push(roster);
      else closeAll([roster]);
      this.update();
      if (seat.state === 'draining' && this.#count('empty') === this.#seats.size) this.onAbandoned();
    };
    channel.send(
      { type: 'seat', seat: { index, keys, certificate, xdp: lent?.xdp } },
      {
        udp: [port.udp[index]],
        tcp: tcp ? [port.tcp[index]] : [],
        roster: [roster],
        inbox: [inbox],
        nonces: [nonces],
        ...lent?.fds,
      },
    );
    for (const [other, [, outbox]] of this.#pairs)
      channel.send({ type: 'outbox', seat: other }, { outbox: [outbox] });
    this.update();
  }

  close(): void {
    clearTimeout(this.#latecomers);
    closeAll([...this.#rosters, ...[...this.#pairs.values()].flat()]);
    this.#queues?.close();
    this.#succession.close();
  }

  #count(wanted: SeatState): number {
    return [...this.#seats.values()].filter(({ state }) => state === wanted).length;
  }

  #inboxOf(seat: number): number {
    if (!this.#pairs.has(seat)) {
      const [inbox, outbox] = datagramPair();
      this.#pairs.set(seat, [inbox, outbox]);
      for (const { channel } of this.#seats.values())
        channel?.send({ type: 'outbox', seat }, { outbox: [outbox] });
    }
    return this.#pairs.get(seat)![0];
  }

  #freeSeat(): number {
    const { isRetired, hasSuccessor, inherited } = this.#succession;
    const empty = [...this.#seats].find(([, { state }]) => state === 'empty');
    if (isRetired || (hasSuccessor && !empty))
      throw new RingstackError('EADDRINUSE', 'a newer server has taken the port over.');
    if (empty) return empty[0];
    for (let index = 0; index < MAX_SEATS; index++)
      if (!this.#seats.has(index) && !inherited[index]) return index;
    throw new RingstackError(
      'ERR_WORKER',
      `a port has room for ${MAX_SEATS} workers, of all versions together.`,
    );
  }

  /** The filter changes before any worker is told, so what a worker hears is in force. */
  update(): void {
    const succession = this.#succession;
    const { port, inherited } = succession;
    const indexes = Array.from({ length: Math.max(inherited.length, port.udp.length) }, (_, index) => index);
    const states: SeatStates = indexes.map(
      (index) => this.#seats.get(index)?.state ?? inherited[index] ?? null,
    );
    if (!this.#usesTcp && this.#seats.size > 0 && inherited.length === 0) port.closeTcp();
    if (!succession.hasSuccessor) port.steer(states, this.#usesTcp ? states : inherited);
    succession.publish(states);

    const seats = [...this.#seats.values()];
    const hasSuccessor = succession.hasSuccessor || succession.isRetired;
    for (const { channel } of seats) channel?.send({ type: 'seats', states, hasSuccessor });
    const mourner =
      seats.find(({ state }) => state === 'accepting') ?? seats.find(({ state }) => isLiving(state));
    for (const roster of mourner ? this.#rosters.splice(0) : []) {
      mourner!.channel!.send({ type: 'reset' }, { roster: [roster] });
      closeAll([roster]);
    }

    if (this.isOnTrial()) return;
    const accepting = this.#count('accepting');
    if (accepting >= this.#expected) succession.takeCharge();
    else if (accepting > 0)
      this.#latecomers ??= setTimeout(() => succession.takeCharge(), LATECOMER_MS).unref();
  }
}
