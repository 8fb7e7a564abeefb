/** A worker as a member of a shared port: its side of the talk with the primary, and what it does for the others. */
import { closeSync, fstatSync, readFileSync, readSync, writeSync } from 'node:fs';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { advance, connectTo, dieWithParent } from '../../../shim/unix.ts';
import { toHex } from '../../common/bytes.ts';
import { RingstackError } from '../../common/errors.ts';
import { familyOf } from '../../linux/ip.ts';
import type { WorkerEndpoint, WorkerPort } from '../../quic/fleet/worker-port.ts';
import type { DatagramBatch, SocketAddress } from '../../socket/contract.ts';
import { Channel, closeAll } from '../channel.ts';
import {
  type Assignment,
  type Fds,
  type JoinRequest,
  PRIMARY_PREFIX,
  PRIMARY_VARIABLE,
  type ToPrimary,
  type ToWorker,
  type WorkerState,
  type WorkerTable,
} from '../protocol.ts';
import { markId, maskKey, ownerOf } from '../steering.ts';
import { Forwarder } from './forwarder.ts';

/** A client that has just finished its handshake gets this long to send its first request. */
const QUIET_MS = 150;
/** The longest that each step of leaving waits for handshakes. */
const SETTLE_MS = { leaving: 1000, draining: 3000 };
/** A line of a client list holds the longest ID in hex, an IPv6 address with its zone, and a port. */
const LINE_LENGTH = 128;
/** Few enough for the socket to take at once. */
const RESETS_PER_TURN = 32;

/** A program that forks its own workers tells them nothing, so they look in the kernel's list of sockets. */
function* primaryNames(): Generator<string> {
  const given = process.env[PRIMARY_VARIABLE];
  if (given) yield given;
  const pattern = new RegExp(`${PRIMARY_PREFIX}/${process.ppid}/[\\w-]+`, 'g');
  // A reading can miss a socket while others close.
  for (let reading = 0; reading < 3; reading++)
    yield* readFileSync('/proc/self/net/unix', 'latin1').match(pattern) ?? [];
}

function connectToPrimary(): Channel<ToWorker, ToPrimary> {
  for (const name of primaryNames()) {
    const fd = connectTo(name);
    const channel = fd === undefined ? undefined : new Channel<ToWorker, ToPrimary>(fd);
    if (channel?.peer.pid === process.ppid) return channel;
    channel?.close();
  }
  const remedy = "Import 'ringstack/workers' there too, before it forks";
  throw new RingstackError('ERR_WORKER', `the cluster's primary process shares no ports. ${remedy}.`);
}

export class Member implements WorkerPort {
  readonly assignment: Assignment;
  readonly socket: WorkerPort['socket'];
  readonly tcpFd: number | undefined;
  readonly forwarder: Forwarder;
  readonly nextNonce = (): number => advance(this.#fds.nonces![0], 1);
  endpoint: WorkerEndpoint | undefined;
  /** A new version has the port. */
  onReplaced: () => void = () => {};

  readonly #channel: Channel<ToWorker, ToPrimary>;
  readonly #fds: Fds;
  readonly #maskKey: number[];
  readonly #blankLines: number[] = [];
  #lines = 0;
  #table: WorkerTable;
  #onTable: () => void = () => {};
  #hasSuccessor = false;
  #isReplaced = false;

  private constructor(channel: Channel<ToWorker, ToPrimary>, assignment: Assignment, fds: Fds) {
    const { xdp, secret, table } = assignment;
    const maps = Object.fromEntries(fds.maps!.map((fd, at) => [xdp!.mapNames[at], fd]));
    this.assignment = assignment;
    this.socket = { adoptFd: fds.udp![0], queueShare: xdp && { ...xdp, maps } };
    this.tcpFd = fds.tcp![0];
    this.forwarder = new Forwarder(fds.inbox![0]);
    this.#channel = channel;
    this.#fds = fds;
    this.#maskKey = maskKey(secret);
    this.#table = table;
    channel.onMessage = (message, sent) => this.#handle(message, sent);
    channel.onClose = () => this.#onTable();
  }

  static async join(request: JoinRequest): Promise<Member> {
    const channel = connectToPrimary();
    dieWithParent();
    channel.send({ type: 'join', request });
    const [answer, fds] = await channel.answer('the primary');
    if (answer.type === 'joined') return new Member(channel, answer, fds);
    channel.close();
    if (answer.type === 'refused') throw new RingstackError(answer.code, answer.message);
    throw new RingstackError(
      'ERR_WORKER',
      'the primary runs another version of ringstack. Start a new server.',
    );
  }

  markId(id: Uint8Array): boolean {
    return markId(id, this.assignment.id, this.#table, this.#maskKey);
  }

  forward(batch: DatagramBatch, index: number, mayBeNew = false): boolean {
    const owner = ownerOf(batch.bytes, batch.offsets[index], this.#table, this.#maskKey);
    const state = this.#table.states[owner];
    const takesInitials = state === 'accepting' || state === 'leaving';
    // On xdp a new client stays with the queue that it reached. On kernel this follows the filter.
    if (mayBeNew && (this.assignment.xdp || !this.forwarder.reaches(owner) || !takesInitials)) return false;
    // RFC 9000 §21.11: no reset for what may be alive elsewhere. A worker answers before it is known to
    // accept, and a server never hears of its successor's workers.
    const mayBeAlive = state ? state !== 'empty' : this.#hasSuccessor;
    if (owner === this.assignment.id || !mayBeAlive) return false;
    this.forwarder.send(owner, batch, index);
    return true;
  }

  /**
   * Lists the client in a file that outlives this worker. A client that only waits for a response sends nothing
   * that could draw a reset, so when this worker dies another reads the list and resets them all.
   */
  onIdUsed(id: Uint8Array, { address, port }: SocketAddress): () => void {
    const line = this.#blankLines.pop() ?? this.#lines++;
    this.#writeLine(line, `${toHex(id)} ${address} ${port}`);
    return () => {
      this.#writeLine(line, '');
      this.#blankLines.push(line);
    };
  }

  /** Resolves once the primary has acted on it, or has gone. */
  become(state: WorkerState): Promise<void> {
    this.#channel.send({ type: 'state', state });
    return new Promise((resolve) => {
      const patience = setTimeout(resolve, SETTLE_MS.draining);
      this.#onTable = () => {
        if (this.#table.states[this.assignment.id] !== state && !this.#channel.closed) return;
        clearTimeout(patience);
        resolve();
      };
      this.#onTable();
    });
  }

  /** Has new clients sent to the others, and lets in those who were on their way here. */
  async leave(mayWait: () => boolean): Promise<void> {
    for (const state of ['leaving', 'draining'] as const) {
      await this.become(state);
      const deadline = performance.now() + SETTLE_MS[state];
      const isWorthIt = (): boolean =>
        (this.#isReplaced || this.#table.states.includes('accepting')) &&
        performance.now() < deadline &&
        mayWait();
      for (let quiet = 0; quiet < 2 && isWorthIt(); quiet = this.endpoint!.hasHandshakes() ? 0 : quiet + 1)
        await sleep(QUIET_MS);
    }
  }

  /** The socket and the TCP listener close their own descriptors. */
  close(): void {
    const { clients = [], maps = [], nonces = [] } = this.#fds;
    this.forwarder.close();
    this.#channel.close();
    closeAll([...clients, ...maps, ...nonces]);
  }

  #handle(message: ToWorker, fds: Fds): void {
    if (message.type === 'table') {
      this.#table = message.table;
      this.#hasSuccessor = message.hasSuccessor;
      this.#onTable();
    } else if (message.type === 'outbox') {
      this.forwarder.addOutbox(message.id, fds.outbox![0]);
    } else if (message.type === 'reset') {
      void this.#resetClients(fds.clients![0]);
    } else if (message.type === 'replaced') {
      this.#isReplaced = true;
      this.onReplaced();
    }
  }

  #writeLine(line: number, text: string): void {
    writeSync(this.#fds.clients![0], text.padEnd(LINE_LENGTH), line * LINE_LENGTH);
  }

  async #resetClients(fd: number): Promise<void> {
    const list = Buffer.alloc(fstatSync(fd).size);
    readSync(fd, list, 0, list.length, 0);
    closeSync(fd);
    for (let at = 0, sent = 0; at < list.length; at += LINE_LENGTH) {
      const [id, address, port] = list.toString('latin1', at, at + LINE_LENGTH).split(' ', 3);
      if (!id) continue;
      this.endpoint!.reset(Buffer.from(id, 'hex'), {
        address,
        port: Number(port),
        family: familyOf(address),
      });
      if (++sent % RESETS_PER_TURN === 0) await nextTurn();
    }
  }
}
