import { ANY_ADDRESS } from '../ipv4/index.ts';
import type { Link } from './link.ts';
import type { Port } from './port.ts';

/**
 * Which port takes a datagram. As in Linux, one that is connected to the sender comes first, then an exact
 * address before `ANY_ADDRESS`, and then the newest.
 */
export class PortTable {
  readonly #link: Link;
  /** Each list is in that order. */
  readonly #byNumber = new Map<number, Port[]>();

  constructor(link: Link) {
    this.#link = link;
  }

  add(port: Port): void {
    const ports = [port, ...(this.#byNumber.get(port.number) ?? [])];
    const isAny = ({ address }: Port): number => Number(address === ANY_ADDRESS);
    this.#byNumber.set(
      port.number,
      ports.sort((a, b) => isAny(a) - isAny(b)),
    );
  }

  remove(port: Port): void {
    const others = this.#byNumber.get(port.number)?.filter((other) => other !== port) ?? [];
    if (others.length > 0) this.#byNumber.set(port.number, others);
    else this.#byNumber.delete(port.number);
  }

  find(address: number, number: number, remote: number, remotePort: number): Port | undefined {
    const ports = this.#byNumber.get(number);
    if (ports === undefined) return undefined;
    let unconnected: Port | undefined;
    for (let index = 0; index < ports.length; index++) {
      const port = ports[index];
      if (port.address !== address && (port.address !== ANY_ADDRESS || !this.#link.hasAddress(address)))
        continue;
      if (port.remote === undefined) unconnected ??= port;
      else if (port.remote.address === remote && port.remote.port === remotePort) return port;
    }
    return unconnected;
  }

  all(): Port[] {
    return [...this.#byNumber.values()].flat();
  }
}
