/** A socket stays bound when its address or interface goes, and nothing tells it that no client can reach it. */
import { networkInterfaces } from 'node:os';
import type { DatagramSocket } from '../socket/contract.ts';

const POLL_MS = 1000;

export class AddressWatch {
  isLost = false;
  readonly #address: string;
  readonly #timer: NodeJS.Timeout | undefined;

  /** It leaves alone a loopback address, and one that no interface has, such as a wildcard or an `ownAddress`. */
  constructor(address: string, report: (message: string) => void) {
    this.#address = address.replace(/^::ffff:|%.*/g, '');
    if (!this.#isUp()) return;
    this.#timer = setInterval(() => {
      if ((this.#isUp() ?? !this.isLost) !== this.isLost) return;
      this.isLost = !this.isLost;
      const lost = 'has been removed, or its interface is down or deleted. No client can reach the server';
      report(`the address ${address} ${this.isLost ? lost : 'is back'}.`);
    }, POLL_MS).unref();
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  /** Undefined if the host does not say, as when descriptors have run out. */
  #isUp(): boolean | undefined {
    try {
      const entries = Object.values(networkInterfaces()).flat();
      return entries.some((entry) => entry!.address === this.#address && !entry!.internal);
    } catch {
      return undefined;
    }
  }
}

/** For a server with `ownAddress`, which exists only on its xdp interface. */
export function onInterfaceGone(socket: DatagramSocket, action: () => void): void {
  const { onError } = socket;
  socket.onError = (error) => (error.code === 'ENODEV' ? action() : onError(error));
}
