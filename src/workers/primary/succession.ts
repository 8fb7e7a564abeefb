/**
 * Passes a port from one version of a server to the next. The old primary hands over all its sockets, and tells
 * of its seats until it ends. The new one steers for both, and has the old one retire once its own workers accept.
 */
import { randomBytes, randomInt } from 'node:crypto';
import type { FdWatcher } from '../../../shim/poll.ts';
import { advance, connectTo, listenAt, memoryFile } from '../../../shim/unix.ts';
import { RingstackError } from '../../common/errors.ts';
import { formatAddress } from '../../common/runtime.ts';
import { acceptChannels, Channel, closeAll } from '../channel.ts';
import {
  HANDOVER_VERSION,
  type Keys,
  type SeatRequest,
  type SeatStates,
  type ToPredecessor,
  type ToSuccessor,
} from '../protocol.ts';
import { SharedPort } from './port.ts';

const nameOf = ({ address, port }: { address: string; port: number }): string =>
  `ringstack/udp/${formatAddress(address, port)}`;

/** The rule of SO_REUSEPORT itself. */
const isSameUser = ({ peer }: { peer: { uid: number } }): boolean => peer.uid === process.geteuid!();

export class Succession {
  readonly port: SharedPort;
  readonly keys: Keys;
  /** A file whose offset counts the nonces of connection IDs, for the workers of every version. */
  readonly nonces: number;
  /** The seats of earlier versions that are still running. */
  inherited: SeatStates = [];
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
  #states: SeatStates = [];

  private constructor(port: SharedPort, keys: Keys, nonces: number, listener: number | undefined) {
    this.port = port;
    this.keys = keys;
    this.nonces = nonces;
    this.#listener = listener;
  }

  /** Takes the port from the server that has it, or else binds it. */
  static async begin(request: SeatRequest): Promise<Succession> {
    const canPass = request.socket.backend === 'kernel';
    const fd = canPass && request.socket.port !== 0 ? connectTo(nameOf(request.socket)) : undefined;
    const old = fd === undefined ? undefined : new Channel<ToSuccessor, ToPredecessor>(fd);
    if (old && isSameUser(old)) return Succession.#inherit(old, request);
    old?.close();
    const port = SharedPort.open(request);
    const keys = { secret: randomBytes(32).toString('hex') };
    const nonces = memoryFile();
    advance(nonces, randomInt(2 ** 32));
    return new Succession(port, keys, nonces, canPass ? listenAt(nameOf(port.local)) : undefined);
  }

  static async #inherit(
    old: Channel<ToSuccessor, ToPredecessor>,
    { socket }: SeatRequest,
  ): Promise<Succession> {
    const where = formatAddress(socket.address, socket.port);
    const [offer, fds] = await old.answer(`the server on ${where}`);
    if (offer.type !== 'port' || offer.version !== HANDOVER_VERSION) {
      old.close();
      closeAll(Object.values(fds).flat());
      const why = offer.type === 'refused' ? offer.message : 'its version is too different. Stop it first';
      throw new RingstackError(
        'EADDRINUSE',
        `cannot take ${where} over from the server that has it: ${why}.`,
      );
    }
    const port = new SharedPort(socket, offer.local, fds.udp, fds.tcp);
    const succession = new Succession(port, offer.keys, fds.nonces![0], fds.listener![0]);
    // The socket's peer is whichever version first listened.
    succession.predecessorPid = offer.pid;
    succession.#follow(old, offer.states);
    return succession;
  }

  get hasSuccessor(): boolean {
    return this.#successor !== undefined;
  }

  /** Has the earlier version drain, and waits for a later one. Safe to call twice. */
  takeCharge(): void {
    if (this.#watcher || this.#listener === undefined) return;
    this.#predecessor?.send({ type: 'retire' });
    this.#watcher = acceptChannels<ToPredecessor, ToSuccessor>(this.#listener, (next) => this.#offerTo(next));
  }

  /** Tells a successor of every seat that is in use. */
  publish(states: SeatStates): void {
    this.#states = states;
    this.#successor?.send({ type: 'seats', states });
  }

  close(): void {
    this.#watcher?.close();
    if (this.#listener !== undefined) closeAll([this.#listener]);
    closeAll([this.nonces]);
    this.port.close();
    // A successor still hears of the earlier version's seats through this process.
    if (this.#predecessor && this.#successor) return;
    this.#predecessor?.close();
    this.#successor?.close();
  }

  #follow(old: Channel<ToSuccessor, ToPredecessor>, states: SeatStates): void {
    const inherit = (latest: SeatStates): void => {
      this.inherited = latest;
      this.onChange();
    };
    this.#predecessor = old;
    old.onMessage = (message) => void (message.type === 'seats' && inherit(message.states));
    old.onClose = () => {
      this.#predecessor = undefined;
      inherit([]);
    };
    inherit(states);
  }

  #offerTo(next: Channel<ToPredecessor, ToSuccessor>): void {
    if (!isSameUser(next)) return next.close();
    if (this.#successor) {
      next.send({ type: 'refused', code: 'EADDRINUSE', message: 'another server is taking it over' });
      return next.close();
    }
    const { local, udp, tcp } = this.port;
    this.#successor = next;
    next.send(
      {
        type: 'port',
        version: HANDOVER_VERSION,
        pid: process.pid,
        local,
        keys: this.keys,
        states: this.#states,
      },
      { udp, tcp, listener: [this.#listener!], nonces: [this.nonces] },
    );
    this.onChange();
    next.onMessage = () => {
      this.isRetired = true;
      this.#watcher!.close();
      this.#predecessor?.ref();
      this.onRetire(next.peer.pid);
    };
    next.onClose = () => {
      this.#successor = undefined;
      this.onChange();
    };
  }
}
