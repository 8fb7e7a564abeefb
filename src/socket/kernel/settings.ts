/** The options of a kernel socket. */
import { check, libc } from '../../../shim/libc.ts';
import { concat } from '../../common/bytes.ts';
import { type Family, familyOf, ipToBytes } from '../../linux/ip.ts';
import type { Direction, Membership, Multicast } from '../contract.ts';
import { getOption, setOption } from './bind.ts';
import * as C from './constants.ts';
import { encodeSockaddr, scopeOf } from './sockaddr.ts';

const SK_MEMINFO_DROPS = 8;

/** On what terms other sockets may bind the same port: any that asks, or as one of several to spread senders over. */
export type Sharing = 'none' | 'address' | 'port';

/** An IPv6 socket may carry IPv4 too, so it takes both families' options. */
export class Settings {
  /** As `setTos` left it. */
  tos = 0;

  readonly #fd: number;
  readonly #ipv6: boolean;

  constructor(fd: number, family: Family) {
    this.#fd = fd;
    this.#ipv6 = family === 'IPv6';
  }

  get sharing(): Sharing {
    if (getOption(this.#fd, C.SOL_SOCKET, C.SO_REUSEPORT)[0]) return 'port';
    return getOption(this.#fd, C.SOL_SOCKET, C.SO_REUSEADDR)[0] ? 'address' : 'none';
  }

  get ipv6Only(): boolean {
    return this.#ipv6 && getOption(this.#fd, C.SOL_IPV6, C.IPV6_V6ONLY)[0] !== 0;
  }

  /** Above 6 it takes CAP_NET_RAW. */
  trySetPriority(priority: number): boolean {
    return setOption(this.#fd, C.SOL_SOCKET, C.SO_PRIORITY, priority) === 0;
  }

  /** Queues ICMP errors with the address they concern, even on an unconnected socket. */
  reportErrors(): void {
    this.#setIp(C.IP_RECVERR, C.IPV6_RECVERR, 1, 'ask for ICMP errors');
  }

  /** Has each datagram say which local address it was sent to. */
  reportDestinations(): void {
    this.#setIp(C.IP_PKTINFO, C.IPV6_RECVPKTINFO, 1, 'ask for destination addresses');
  }

  /** Has each datagram come with its type of service, for the ECN field. */
  reportTos(): void {
    this.#setIp(C.IP_RECVTOS, C.IPV6_RECVTCLASS, 1, 'ask for ECN marks');
  }

  /** False on a kernel without GSO and GRO for UDP (before 5.0). */
  tryOffloads(): boolean {
    return setOption(this.#fd, C.SOL_UDP, C.UDP_GRO, 1) === 0;
  }

  /** Past the system's limit where the process may (CAP_NET_ADMIN), and else up to it. */
  enlargeBuffer(direction: Direction, bytes: number): void {
    const forced = direction === 'send' ? C.SO_SNDBUFFORCE : C.SO_RCVBUFFORCE;
    if (setOption(this.#fd, C.SOL_SOCKET, forced, bytes) < 0) this.setBufferSize(direction, bytes);
  }

  setBufferSize(direction: Direction, bytes: number): void {
    const name = direction === 'send' ? C.SO_SNDBUF : C.SO_RCVBUF;
    check(setOption(this.#fd, C.SOL_SOCKET, name, bytes), `size the ${direction} buffer`);
  }

  bufferSize(direction: Direction): number {
    return getOption(this.#fd, C.SOL_SOCKET, direction === 'send' ? C.SO_SNDBUF : C.SO_RCVBUF)[0];
  }

  /** How many messages the kernel has dropped on arrival, nearly always for a full buffer. */
  receiveDrops(): number {
    return getOption(this.#fd, C.SOL_SOCKET, C.SO_MEMINFO, SK_MEMINFO_DROPS + 1)[SK_MEMINFO_DROPS];
  }

  setMayFragment(allowed: boolean): void {
    const mode = allowed ? C.PMTUDISC_WANT : C.PMTUDISC_PROBE;
    this.#setIp(C.IP_MTU_DISCOVER, C.IPV6_MTU_DISCOVER, mode, "set don't-fragment");
  }

  setBroadcast(allowed: boolean): void {
    check(setOption(this.#fd, C.SOL_SOCKET, C.SO_BROADCAST, Number(allowed)), 'allow broadcasts');
  }

  setTtl(ttl: number): void {
    this.#setIp(C.IP_TTL, C.IPV6_UNICAST_HOPS, ttl, 'set the time to live');
  }

  setTos(tos: number): void {
    this.#setIp(C.IP_TOS, C.IPV6_TCLASS, tos, 'set the type of service');
    this.tos = tos;
  }

  #setIp(ipv4Name: number, ipv6Name: number, value: number, action: string): void {
    check(setOption(this.#fd, C.SOL_IP, ipv4Name, value), action);
    if (this.#ipv6) check(setOption(this.#fd, C.SOL_IPV6, ipv6Name, value), action);
  }
}

/** struct group_source_req: an index, and two sockaddr_storage. */
const SOURCE_REQUEST = { group: 8, source: 136, length: 264 } as const;

type Option = [level: number, name: number, value: Uint8Array];

const int = (value: number): Uint8Array => new Uint8Array(Int32Array.of(value).buffer);

/** ip_mreq, or ip_mreq_source. */
function ipv4Option({ group, via = '0.0.0.0', source }: Membership, isMember: boolean): Option {
  const request = concat([group, via, source ?? []].flat().map(ipToBytes));
  if (source === undefined) return [C.SOL_IP, isMember ? C.IP_ADD_MEMBERSHIP : C.IP_DROP_MEMBERSHIP, request];
  return [C.SOL_IP, isMember ? C.IP_ADD_SOURCE_MEMBERSHIP : C.IP_DROP_SOURCE_MEMBERSHIP, request];
}

/** ipv6_mreq, or group_source_req. */
function ipv6Option({ group, via = '::', source }: Membership, isMember: boolean): Option {
  const index = int(scopeOf(via));
  if (source === undefined)
    return [
      C.SOL_IPV6,
      isMember ? C.IPV6_ADD_MEMBERSHIP : C.IPV6_DROP_MEMBERSHIP,
      concat([ipToBytes(group), index]),
    ];
  const request = new Uint8Array(SOURCE_REQUEST.length);
  request.set(index);
  request.set(encodeSockaddr(group, 0), SOURCE_REQUEST.group);
  request.set(encodeSockaddr(source, 0), SOURCE_REQUEST.source);
  return [C.SOL_IPV6, isMember ? C.MCAST_JOIN_SOURCE_GROUP : C.MCAST_LEAVE_SOURCE_GROUP, request];
}

/** The kernel sends the IGMP and MLD reports, and programs the device's filter. */
export class KernelMulticast implements Multicast {
  readonly #fd: () => number;
  readonly #ipv6: boolean;

  /** `fd` throws once the socket is closed. */
  constructor(fd: () => number, family: Family) {
    this.#fd = fd;
    this.#ipv6 = family === 'IPv6';
  }

  setMembership(membership: Membership, isMember: boolean): void {
    const option = (familyOf(membership.group) === 'IPv4' ? ipv4Option : ipv6Option)(membership, isMember);
    this.#set(option, `${isMember ? 'join' : 'leave'} ${membership.group}`);
  }

  setInterface(via: string): void {
    const action = `send to groups by ${via}`;
    if (familyOf(via) === 'IPv4') this.#set([C.SOL_IP, C.IP_MULTICAST_IF, ipToBytes(via)], action);
    else this.#set([C.SOL_IPV6, C.IPV6_MULTICAST_IF, int(scopeOf(via))], action);
  }

  setLoopback(isOn: boolean): void {
    this.#setInt(C.IP_MULTICAST_LOOP, C.IPV6_MULTICAST_LOOP, Number(isOn), 'set multicast loopback');
  }

  setTtl(ttl: number): void {
    this.#setInt(C.IP_MULTICAST_TTL, C.IPV6_MULTICAST_HOPS, ttl, 'set the multicast time to live');
  }

  #setInt(ipv4Name: number, ipv6Name: number, value: number, action: string): void {
    this.#set(this.#ipv6 ? [C.SOL_IPV6, ipv6Name, int(value)] : [C.SOL_IP, ipv4Name, int(value)], action);
  }

  #set([level, name, value]: Option, action: string): void {
    check(libc().setsockopt(this.#fd(), level, name, value, value.length), action);
  }
}
