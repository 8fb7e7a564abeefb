import type { Address, Network } from './network.ts';
import type { Port } from './port.ts';

/**
 * Which port takes a network's datagram. As in Linux, one that is connected to the sender comes first, then an
 * exact address before any, and then the newest.
 */
export class PortTable {
  readonly #network: Network;
  /** Each list is in that order. */
  readonly #byNumber = new Map<number, { port: Port; address: Address; isAny: boolean }[]>();

  constructor(network: Network) {
    this.#network = network;
  }

  /** Passes over a port that has no address of this family. */
  add(port: Port): void {
    const address = port.addressIn(this.#network);
    if (address === undefined) return;
    const isAny = address === this.#network.anyAddress;
    const bound = [{ port, address, isAny }, ...(this.#byNumber.get(port.number) ?? [])];
    this.#byNumber.set(
      port.number,
      bound.sort((a, b) => Number(a.isAny) - Number(b.isAny)),
    );
  }

  remove(port: Port): void {
    const others = this.#byNumber.get(port.number)?.filter((other) => other.port !== port) ?? [];
    if (others.length > 0) this.#byNumber.set(port.number, others);
    else this.#byNumber.delete(port.number);
  }

  find(address: Address, number: number, remote: Address, remotePort: number): Port | undefined {
    const bound = this.#byNumber.get(number);
    if (bound === undefined) return undefined;
    let unconnected: Port | undefined;
    for (let index = 0; index < bound.length; index++) {
      const { port, isAny, address: own } = bound[index];
      if (isAny ? !this.#network.isLocal(address) : own !== address) continue;
      if (port.remote === undefined) unconnected ??= port;
      else if (port.remote.address === remote && port.remote.port === remotePort) return port;
    }
    return unconnected;
  }
}
