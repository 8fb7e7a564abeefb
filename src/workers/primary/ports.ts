/** The ports that this process's cluster shares, whoever forks the workers, and what follows when one comes or goes. */
import cluster from 'node:cluster';
import { randomUUID } from 'node:crypto';
import { datagramPair, listenAt, memoryFile } from '../../../shim/unix.ts';
import { RingstackError, toError } from '../../common/errors.ts';
import { lazy, OTHER_RUNTIME } from '../../common/runtime.ts';
import { selfSignedCertificate, type SelfSignedCertificate } from '../../tls/x509/self-signed.ts';
import { acceptChannels, type Channel, closeAll } from '../channel.ts';
import {
  failureOf,
  type Fds,
  isLiving,
  type JoinRequest,
  PRIMARY_PREFIX,
  type ToPrimary,
  type ToWorker,
  WORKER_IDS,
  type WorkerState,
  type WorkerTable,
} from '../protocol.ts';
import { Handover } from './handover.ts';
import type { SharedQueues } from './queues.ts';
import type { Supervisor } from './supervisor.ts';

/** Some of a cluster's workers may have other work, and never come. */
const LATECOMER_MS = 10_000;

type WorkerChannel = Channel<ToPrimary, ToWorker>;

interface Member {
  state: WorkerState;
  readonly masksId: boolean;
  readonly channel: WorkerChannel;
}

/** Set while `startWorkers` runs the cluster. */
export const primary: { supervisor?: Supervisor } = {};
export const openPorts = new Set<SharedPort>();
/** By address. It includes the ports that are still being opened. */
const requested = new Map<string, Promise<SharedPort>>();

/** Listens for workers once the first is forked. Returns the name of the socket. */
export const sharePorts = lazy(() => {
  const name = `${PRIMARY_PREFIX}/${process.pid}/${randomUUID()}`;
  if (cluster.isPrimary && process.platform === 'linux' && !OTHER_RUNTIME)
    cluster.once('fork', () => acceptChannels(listenAt(name)!, acceptWorker));
  return name;
});

export async function closePorts(): Promise<void> {
  await Promise.allSettled(requested.values());
  for (const port of openPorts) port.close();
}

function acceptWorker(channel: WorkerChannel): void {
  const isOurs = Object.values(cluster.workers!).some((worker) => worker!.process.pid === channel.peer.pid);
  if (!isOurs) return channel.close();
  channel.onMessage = (message) => void (message.type === 'join' && join(channel, message.request));
}

async function join(channel: WorkerChannel, request: JoinRequest): Promise<void> {
  const { backend, address, port } = request.socket;
  const key = [backend, address, port, request.nth].join();
  if (!requested.has(key)) requested.set(key, SharedPort.open(key, request));
  try {
    await (await requested.get(key)!).admit(channel, request);
  } catch (error) {
    channel.send({ type: 'refused', ...failureOf(toError(error)) });
    channel.close();
  }
}

class SharedPort {
  readonly handover: Handover;

  readonly #key: string;
  readonly #queues: SharedQueues | undefined;
  readonly #expected: number;
  /** By worker ID. One that has gone stays as `empty`. */
  readonly #members = new Map<number, Member>();
  /** By worker ID. Forwarded packets go in at one end, and come out at the other. */
  readonly #pairs = new Map<number, [inbox: number, outbox: number]>();
  /** The client lists of dead workers, until a living one can reset those clients. */
  readonly #orphans: number[] = [];
  #certificate: Promise<SelfSignedCertificate> | undefined;
  #usesTcp = false;
  #latecomers: NodeJS.Timeout | undefined;

  private constructor(key: string, handover: Handover, queues: SharedQueues | undefined, expected: number) {
    this.#key = key;
    this.handover = handover;
    this.#queues = queues;
    this.#expected = expected;
    openPorts.add(this);
    handover.onChange = () => this.update();
    handover.onRetire = (successorPid) => {
      this.#tellAll({ type: 'replaced' });
      primary.supervisor?.onReplaced(successorPid);
    };
  }

  static async open(key: string, request: JoinRequest): Promise<SharedPort> {
    const workers = Object.keys(cluster.workers!).length;
    let handover: Handover | undefined;
    try {
      // First, so that a port that is taken never costs the link a reset.
      handover = await Handover.begin(request);
      const xdp = request.socket.backend === 'xdp' ? await import('./queues.ts') : undefined;
      return new SharedPort(key, handover, await xdp?.shareQueues(request.socket, workers), workers);
    } catch (error) {
      handover?.close();
      requested.delete(key);
      throw error;
    }
  }

  get takesNewClients(): boolean {
    return this.#responsive().some(({ state }) => state === 'accepting');
  }

  async admit(channel: WorkerChannel, { names, tcp, masksId }: JoinRequest): Promise<void> {
    const certificate = names && (await (this.#certificate ??= selfSignedCertificate(names)));
    if (channel.closed) return;
    const { sockets, secret, nonces } = this.handover;
    const id = this.#freeId();
    const { xdp, maps = [] } = this.#queues?.shareOf(id) ?? {};
    sockets.prepare(id, tcp);
    this.#usesTcp ||= tcp;
    const inbox = this.#inboxOf(id);
    const clients = memoryFile();
    // A masked ID that is already in use could be taken for that of a new worker with no mask.
    const member: Member = {
      state: 'starting',
      masksId: masksId || this.#table().masked.length > 0,
      channel,
    };
    this.#members.set(id, member);
    channel.onMessage = (message) => {
      if (message.type === 'state') member.state = message.state;
      this.update();
    };
    channel.onClose = () => this.#release(member, clients);
    channel.send(
      { type: 'joined', id, table: this.#table(), secret, certificate, xdp },
      {
        udp: [sockets.udp[id]],
        tcp: tcp ? [sockets.tcp[id]] : [],
        clients: [clients],
        inbox: [inbox],
        nonces: [nonces],
        maps,
      },
    );
    for (const [other, [, outbox]] of this.#pairs)
      channel.send({ type: 'outbox', id: other }, { outbox: [outbox] });
    this.update();
  }

  /** The filter changes before any worker is told, so what a worker hears is in force. */
  update(): void {
    const { handover } = this;
    const { sockets, inherited, hasSuccessor, isRetired } = handover;
    const table = this.#table();
    if (!this.#usesTcp && this.#members.size > 0 && inherited.states.length === 0) sockets.closeTcp();
    if (!hasSuccessor) sockets.steer(table, this.#usesTcp ? table : inherited, handover.secret);
    handover.publish(table);
    this.#tellAll({ type: 'table', table, hasSuccessor: hasSuccessor || isRetired });
    this.#resetOrphans();

    // A server may yet give up its start, and the earlier version has to outlast that.
    if (primary.supervisor?.hasStarted === false) return;
    const accepting = this.#count('accepting');
    if (accepting >= this.#expected) handover.takeCharge();
    else if (accepting > 0)
      this.#latecomers ??= setTimeout(() => handover.takeCharge(), LATECOMER_MS).unref();
  }

  close(): void {
    requested.delete(this.#key);
    openPorts.delete(this);
    clearTimeout(this.#latecomers);
    closeAll([...this.#orphans, ...[...this.#pairs.values()].flat()]);
    this.#queues?.close();
    this.handover.close();
  }

  /** A worker that is stuck counts as `leaving`: it keeps its connections, and gets no new ones. */
  #table(): WorkerTable {
    const { sockets, inherited } = this.handover;
    const states = sockets.udp.map((_, id) => inherited.states[id] ?? null);
    const masked = [...inherited.masked];
    const responsive = this.#responsive();
    for (const [id, member] of this.#members) {
      states[id] = member.state === 'accepting' && !responsive.includes(member) ? 'leaving' : member.state;
      if (member.masksId) masked.push(id);
    }
    return { states, masked };
  }

  #responsive(): Member[] {
    return [...this.#members.values()].filter(
      ({ channel }) => !primary.supervisor?.stuck.has(channel.peer.pid),
    );
  }

  #count(wanted: WorkerState): number {
    return [...this.#members.values()].filter(({ state }) => state === wanted).length;
  }

  #tellAll(message: ToWorker, fds?: Fds): void {
    for (const { channel } of this.#members.values()) channel.send(message, fds);
  }

  #freeId(): number {
    const { isRetired, hasSuccessor, inherited } = this.handover;
    const empty = [...this.#members].find(([, { state }]) => state === 'empty');
    if (isRetired || (hasSuccessor && !empty))
      throw new RingstackError('EADDRINUSE', 'a newer server has taken the port over.');
    if (empty) return empty[0];
    for (let id = 0; id < WORKER_IDS; id++) if (!this.#members.has(id) && !inherited.states[id]) return id;
    throw new RingstackError(
      'ERR_WORKER',
      `a port has room for ${WORKER_IDS} workers, of all versions together.`,
    );
  }

  #inboxOf(id: number): number {
    if (!this.#pairs.has(id)) {
      const [inbox, outbox] = datagramPair();
      this.#pairs.set(id, [inbox, outbox]);
      this.#tellAll({ type: 'outbox', id }, { outbox: [outbox] });
    }
    return this.#pairs.get(id)![0];
  }

  #release(member: Member, clients: number): void {
    const { state } = member;
    member.state = 'empty';
    if (isLiving(state)) this.#orphans.push(clients);
    else closeAll([clients]);
    this.update();
    // A supervisor will bring another worker, so it keeps the port bound.
    if (!primary.supervisor && state === 'draining' && this.#count('empty') === this.#members.size)
      this.close();
  }

  #resetOrphans(): void {
    const living = this.#responsive().filter(({ state }) => isLiving(state));
    if (living.length === 0) return;
    const { channel } = living.find(({ state }) => state === 'accepting') ?? living[0];
    for (const clients of this.#orphans) channel.send({ type: 'reset' }, { clients: [clients] });
    closeAll(this.#orphans.splice(0));
  }
}
