/**
 * Passes a port from one version of a server to the next. The old primary hands over all its sockets, and reports
 * on its workers until it ends. The new one steers for both, and has the old one retire once its own workers accept.
 */
import { randomBytes, randomInt } from 'node:crypto';
import type { FdWatcher } from '../../../shim/poll.ts';
import { advance, connectTo, listenAt, memoryFile } from '../../../shim/unix.ts';
import { RingstackError } from '../../common/errors.ts';
import { formatAddress } from '../../common/runtime.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import { acceptChannels, Channel, closeAll } from '../channel.ts';
import type { Failure, Fds, JoinRequest, WorkerTable } from '../protocol.ts';
import { PortSockets } from './sockets.ts';

/** Released servers read these messages, so their names cannot change. */
type ToSuccessor = Offer | ({ type: 'seats' } & SentTable) | ({ type: 'refused' } & Failure);
type ToPredecessor = { type: 'retire' };
type SentTable = Pick<WorkerTable, 'states'> & Partial<WorkerTable>;

interface Offer extends SentTable {
  type: 'port';
  /** 2 adds `masked`. It is sent only if a worker masks its ID, which a server of version 1 could not steer. */
  version: number;
  pid: number;
  local: SocketAddress;
  keys: { secret: string };
}

const NO_WORKERS: WorkerTable = { states: [], masked: [] };

const nameOf = ({ address, port }: { address: string; port: number }): string =>
  `ringstack/udp/${formatAddress(address, port)}`;

/** The rule of SO_REUSEPORT itself. */
const isSameUser = ({ peer }: { peer: { uid: number } }): boolean => peer.uid === process.geteuid!();

function problemWith(offer: ToSuccessor, { udp, nonces, listener }: Fds): string | undefined {
  if (offer.type === 'refused') return offer.message;
  if (offer.type !== 'port' || ![1, 2].includes(offer.version))
    return 'its version is too different. Stop it first';
  const { pid, local, keys, states, masked = offer.version === 1 } = offer;
  const fields = { pid, local: local?.port, keys: keys?.secret, states, masked, udp, nonces, listener };
  const missing = Object.entries(fields).find(([, value]) => !value);
  return missing && `its offer lacks the field ${missing[0]}. Stop it first`;
}

export class Handover {
  readonly sockets: PortSockets;
  /** Random, in hex. Every version on the port has the same. */
  readonly secret: string;
  /** A file whose offset counts the nonces of connection IDs, for the workers of every version. */
  readonly nonces: number;
  /** The workers of earlier versions that are still running. */
  inherited = NO_WORKERS;
  /** The process that this one has taken the port from. */
  predecessorPid: number | undefined;
  isRetired = false;
  /** `inherited` or `hasSuccessor` has changed. */
  onChange: () => void = () => {};
  onRetire: (successorPid: number) => void = () => {};

  readonly #listener: number | undefined;
  #watcher: FdWatcher | undefined;
  #predecessor: Channel<ToSuccessor, ToPredecessor> | undefined;
  #successor: Channel<ToPredecessor, ToSuccessor> | undefined;
  #table = NO_WORKERS;

  private constructor(sockets: PortSockets, secret: string, nonces: number, listener: number | undefined) {
    this.sockets = sockets;
    this.secret = secret;
    this.nonces = nonces;
    this.#listener = listener;
  }

  /** Takes the port from the server that has it, or else binds it. */
  static async begin(request: JoinRequest): Promise<Handover> {
    const canPass = request.socket.backend === 'kernel';
    const fd = canPass && request.socket.port !== 0 ? connectTo(nameOf(request.socket)) : undefined;
    const old = fd === undefined ? undefined : new Channel<ToSuccessor, ToPredecessor>(fd);
    if (old && isSameUser(old)) return Handover.#takeFrom(old, request);
    old?.close();
    const sockets = PortSockets.open(request);
    const nonces = memoryFile();
    advance(nonces, randomInt(2 ** 32));
    const listener = canPass ? listenAt(nameOf(sockets.local)) : undefined;
    return new Handover(sockets, randomBytes(32).toString('hex'), nonces, listener);
  }

  static async #takeFrom(
    old: Channel<ToSuccessor, ToPredecessor>,
    { socket }: JoinRequest,
  ): Promise<Handover> {
    const where = formatAddress(socket.address, socket.port);
    const [offer, fds] = await old.answer(`the server on ${where}`);
    const problem = problemWith(offer, fds);
    if (problem || offer.type !== 'port') {
      old.close();
      closeAll(Object.values(fds).flat());
      throw new RingstackError(
        'EADDRINUSE',
        `cannot take ${where} over from the server that has it: ${problem}.`,
      );
    }
    const sockets = new PortSockets(socket, offer.local, fds.udp, fds.tcp);
    const handover = new Handover(sockets, offer.keys.secret, fds.nonces![0], fds.listener![0]);
    // The socket's peer is whichever version first listened.
    handover.predecessorPid = offer.pid;
    handover.#predecessor = old;
    old.onMessage = (message) => void (message.type === 'seats' && handover.#inherit(message));
    old.onClose = () => handover.#inherit(NO_WORKERS);
    handover.#inherit(offer);
    return handover;
  }

  get hasSuccessor(): boolean {
    return this.#successor?.closed === false;
  }

  /** Has the earlier version drain, and waits for a later one. Safe to call twice. */
  takeCharge(): void {
    if (this.#watcher || this.#listener === undefined) return;
    this.#predecessor?.send({ type: 'retire' });
    this.#watcher = acceptChannels<ToPredecessor, ToSuccessor>(this.#listener, (next) => this.#offerTo(next));
  }

  /** Tells a successor of every worker on the port. */
  publish(table: WorkerTable): void {
    this.#table = table;
    this.#successor?.send({ type: 'seats', ...table });
  }

  close(): void {
    this.#watcher?.close();
    if (this.#listener !== undefined) closeAll([this.#listener]);
    closeAll([this.nonces]);
    this.sockets.close();
    // A successor still hears of the earlier version's workers through this process.
    if (this.#predecessor?.closed === false && this.hasSuccessor) return;
    this.#predecessor?.close();
    this.#successor?.close();
  }

  #inherit({ states, masked = [] }: SentTable): void {
    this.inherited = { states, masked };
    this.onChange();
  }

  #offerTo(next: Channel<ToPredecessor, ToSuccessor>): void {
    if (!isSameUser(next)) return next.close();
    if (this.hasSuccessor) {
      next.send({ type: 'refused', code: 'EADDRINUSE', message: 'another server is taking it over' });
      return next.close();
    }
    const { local, udp, tcp } = this.sockets;
    const version = this.#table.masked.length > 0 ? 2 : 1;
    this.#successor = next;
    next.send(
      { type: 'port', version, pid: process.pid, local, keys: { secret: this.secret }, ...this.#table },
      { udp, tcp, listener: [this.#listener!], nonces: [this.nonces] },
    );
    this.onChange();
    next.onClose = () => this.onChange();
    next.onMessage = () => {
      this.isRetired = true;
      this.#watcher!.close();
      this.#predecessor?.ref();
      this.onRetire(next.peer.pid);
    };
  }
}
