/** Messages with descriptors, between two processes. Each learns at once when the other has gone. */
import { libc } from '../../shim/libc.ts';
import { type FdWatcher, watchFd } from '../../shim/poll.ts';
import { accept, MAX_FDS, peerOf, receiveWithFds, sendWithFds } from '../../shim/unix.ts';
import { RingstackError } from '../common/errors.ts';
import type { Fds } from './protocol.ts';

const ANSWER_TIMEOUT_MS = 20_000;
/** Goes ahead of a message that has more descriptors than one can carry. */
const MORE = 'null';

export function closeAll(fds: readonly number[]): void {
  for (const fd of fds) libc().close(fd);
}

/** It does not keep the process alive, unless `ref` is called. Once closed, it sends nothing. */
export class Channel<In, Out> {
  readonly peer: { pid: number; uid: number };
  /** The descriptors are the handler's to close. */
  onMessage: (message: In, fds: Fds) => void = () => {};
  /** The other process has closed its end, or died. */
  onClose: () => void = () => {};

  readonly #fd: number;
  readonly #watcher: FdWatcher;
  readonly #received: number[] = [];
  #closed = false;

  constructor(fd: number) {
    this.peer = peerOf(fd);
    this.#fd = fd;
    this.#watcher = watchFd(fd, () => this.#readOne());
    this.#watcher.unref();
  }

  get closed(): boolean {
    return this.#closed;
  }

  send(message: Out, fds: Fds = {}): void {
    if (this.#closed) return;
    const all = Object.values(fds).flat();
    while (all.length > MAX_FDS) sendWithFds(this.#fd, MORE, all.splice(0, MAX_FDS));
    const counts = Object.entries(fds).map(([name, list]) => [name, list.length]);
    sendWithFds(this.#fd, JSON.stringify([message, counts]), all);
  }

  /** The next message. It takes both handlers over: set them again afterwards. */
  async answer(from: string): Promise<[In, Fds]> {
    let timer: NodeJS.Timeout | undefined;
    try {
      return await new Promise((resolve, reject) => {
        const fail = (why: string): void => {
          this.close();
          reject(new RingstackError('ERR_WORKER', `${from} (process ${this.peer.pid}) ${why}.`));
        };
        timer = setTimeout(fail, ANSWER_TIMEOUT_MS, `did not answer in ${ANSWER_TIMEOUT_MS / 1000} s`);
        this.onClose = () => fail('hung up');
        this.onMessage = (message, fds) => resolve([message, fds]);
      });
    } finally {
      clearTimeout(timer);
    }
  }

  ref(): void {
    if (!this.#closed) this.#watcher.ref();
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#watcher.close();
    closeAll([this.#fd, ...this.#received]);
  }

  /** One a turn, so that whoever awaits a message can set the handlers for the next. */
  #readOne(): void {
    const result = receiveWithFds(this.#fd);
    if (result === 'empty') return;
    if (result === 'closed') {
      this.close();
      return this.onClose();
    }
    this.#received.push(...result.fds);
    if (result.text === MORE) return;
    const [message, counts] = JSON.parse(result.text) as [In, [string, number][]];
    const fds = counts.map(([name, count]) => [name, this.#received.splice(0, count)]);
    this.onMessage(message, Object.fromEntries(fds) as Fds);
  }
}

export function acceptChannels<In, Out>(
  listener: number,
  onChannel: (channel: Channel<In, Out>) => void,
): FdWatcher {
  const watcher = watchFd(listener, () => {
    const fd = accept(listener);
    if (fd !== undefined) onChannel(new Channel(fd));
  });
  watcher.unref();
  return watcher;
}
