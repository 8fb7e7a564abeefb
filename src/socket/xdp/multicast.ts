/**
 * One xdp socket's groups. Its kernel socket joins them, sends to them, and hears what AF_XDP does not take.
 *
 * XDP cannot copy a frame, so it takes a group only while no other socket of the host has the port. The XDP program
 * sees a newer socket from its first moment, by asking the kernel whose the datagram would be. An older one hides
 * behind ours in that answer, as does a newer IPv6 one with `reusePort`, so the port's sockets are counted here too.
 */
import { randomInt } from 'node:crypto';
import { SystemError } from '../../../shim/errors.ts';
import { RingstackError } from '../../common/errors.ts';
import { listAddresses } from '../../linux/interfaces.ts';
import { countUdpSockets } from '../../linux/process.ts';
import { routeTo } from '../../linux/routes.ts';
import type { Address } from '../../stack/network.ts';
import type { Port } from '../../stack/port.ts';
import { programOf } from '../../xsk/device.ts';
import type { Unclaim } from '../../xsk/index.ts';
import type { Membership, Multicast } from '../contract.ts';
import { scopeOf } from '../kernel/sockaddr.ts';
import type { KernelSocket } from '../kernel/socket.ts';
import { ANY_ADDRESS, familyOf, formatAddress, withoutZone } from '../../stack/addresses.ts';
import type { XdpInterface } from './interface.ts';

const COUNT_INTERVAL_MS = 1000;
/** `CLAIM_SOLE_MEMBER` of bpf/ringstack.bpf.c: in place of a priority, where nobody else can have the port. */
const SOLE_MEMBER = 2;

/** RFC 4291 §2.7: nothing from a link belongs to a group of scope 0 or 1. */
const staysInHost = (group: Address): boolean => typeof group === 'string' && /^ff.[01]:/.test(group);

/** The index of the interface that a membership names, or 0 if it leaves that to the route. */
function namedInterface({ via = '::' }: Membership): number | undefined {
  if (via.includes(':') || via === '0.0.0.0') return scopeOf(via);
  return listAddresses().find(({ address }) => address === via)?.interfaceIndex;
}

export class XdpMulticast implements Multicast {
  readonly #interface: XdpInterface;
  readonly #kernel: KernelSocket;
  readonly #port: Port;
  readonly #ownsAddress: boolean;
  readonly #claims = new Map<Address, Unclaim>();
  /** How the XDP program knows our kernel socket. Queues go by the low half of a priority, which stays zero. */
  #priority = SOLE_MEMBER;
  #isAlone = false;
  #timer: NodeJS.Timeout | undefined = undefined;

  constructor(shared: XdpInterface, kernel: KernelSocket, port: Port, ownsAddress: boolean) {
    this.#interface = shared;
    this.#kernel = kernel;
    this.#port = port;
    this.#ownsAddress = ownsAddress;
  }

  setMembership(membership: Membership, isMember: boolean): void {
    if (this.#ownsAddress) {
      const why = 'the kernel reports memberships, and does not have that address';
      throw new RingstackError('ERR_NOT_SUPPORTED', `a socket with ownAddress cannot join a group: ${why}.`);
    }
    this.#kernel.multicast.setMembership(membership, isMember);
    const group = withoutZone(membership.group);
    // Bound to another address or family, a socket hears nothing of the group.
    const hears = [group, ANY_ADDRESS[familyOf(group)]].some((own) => this.#port.addresses.includes(own));
    if (!hears || staysInHost(group)) return;
    const named = namedInterface(membership);
    const isHere = (named || routeTo(membership.group)?.interfaceIndex) === this.#interface.iface.index;
    // The route may have changed since the join, and doubt leaves the group to the kernel.
    if (!isHere && (isMember || named)) return;

    const { groups } = this.#port;
    const senders = new Set(groups.get(group));
    if (membership.source) senders[isMember ? 'add' : 'delete'](withoutZone(membership.source));
    if (isMember || (isHere && membership.source && senders.size > 0)) groups.set(group, senders);
    else groups.delete(group);
    if (!this.#timer) this.#watchPort();
    this.#claim();
  }

  setInterface(via: string): void {
    this.#kernel.multicast.setInterface(via);
  }

  setLoopback(isOn: boolean): void {
    this.#kernel.multicast.setLoopback(isOn);
  }

  setTtl(ttl: number): void {
    this.#kernel.multicast.setTtl(ttl);
  }

  close(): void {
    clearInterval(this.#timer);
    this.#port.groups.clear();
    this.#claim();
  }

  #watchPort(): void {
    const { sharing } = this.#kernel;
    this.#isAlone = sharing === 'none';
    // With reusePort the kernel's answer is any one of the sockets.
    if (sharing !== 'address') return;
    const priority = randomInt(0x1000, 0x8000) << 16;
    if (!this.#kernel.trySetPriority(priority)) return;
    this.#priority = priority;
    const count = (): void => {
      this.#isAlone = countUdpSockets(this.#port.number) === 1;
      this.#claim();
    };
    this.#timer = setInterval(count, COUNT_INTERVAL_MS).unref();
    count();
  }

  #claim(): void {
    const { groups, number } = this.#port;
    for (const [group, unclaim] of this.#claims) {
      if (this.#isAlone && groups.has(group)) continue;
      unclaim();
      this.#claims.delete(group);
    }
    if (!this.#isAlone) return;
    const program = programOf(this.#interface.xsk);
    try {
      for (const group of groups.keys())
        if (!this.#claims.has(group))
          this.#claims.set(group, program.port(formatAddress(group), number, this.#priority));
    } catch (error) {
      // The program's maps are full, and the kernel socket hears what it does not take.
      if (!(error instanceof SystemError)) throw error;
    }
  }
}
