import type { Address, Network } from './network.ts';
import type { Port } from './port.ts';

const MIXER = 0x9e3779b1;

interface Bound {
  readonly port: Port;
  readonly address: Address;
  readonly isAny: boolean;
  readonly salt: number;
}

/**
 * Which port takes a network's datagram. As in Linux, one that is connected to the sender comes first, then an
 * exact address before any, and then the newest.
 */
export class PortTable {
  readonly #network: Network;
  /** Each list is in that order. */
  readonly #byNumber = new Map<number, Bound[]>();
  #added = 0;

  constructor(network: Network) {
    this.#network = network;
  }

  /** Passes over a port that has no address of this family. */
  add(port: Port): void {
    const address = port.addressIn(this.#network);
    if (address === undefined) return;
    const isAny = address === this.#network.anyAddress;
    const bound = [
      { port, address, isAny, salt: Math.imul(++this.#added, MIXER) },
      ...(this.#byNumber.get(port.number) ?? []),
    ];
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
      if (!isAny && own !== address) continue;
      if (port.groups.size > 0 && port.groups.has(address)) {
        if (!port.hears(address, remote)) continue;
      } else if (isAny && !this.#network.isLocal(address)) continue;
      if (port.remote === undefined) unconnected ??= port;
      else if (port.remote.address === remote && port.remote.port === remotePort) return port;
    }
    if (!unconnected?.sharesSenders || unconnected.groups.has(address)) return unconnected;
    return this.#spread(bound, unconnected, remote, remotePort);
  }

  /** The port, of those bound as `first` is, that scores highest for this sender. */
  #spread(bound: readonly Bound[], first: Port, remote: Address, remotePort: number): Port {
    let sender = remotePort;
    if (typeof remote === 'number') sender ^= Math.imul(remote, MIXER);
    else for (let at = 0; at < remote.length; at++) sender = Math.imul(sender, MIXER) ^ remote.charCodeAt(at);
    let best = first;
    let bestScore = -1;
    let address: Address | undefined;
    for (const { port, address: own, salt } of bound) {
      if (port === first) address = own;
      if (own !== address || !port.sharesSenders || port.remote !== undefined) continue;
      const mixed = Math.imul(sender ^ salt, MIXER);
      const score = Math.imul(mixed ^ (mixed >>> 15), MIXER) >>> 2;
      if (score <= bestScore) continue;
      best = port;
      bestScore = score;
    }
    return best;
  }
}
