import { check } from '../../../shim/libc.ts';
import type { Direction, SocketAddress } from '../contract.ts';
import { getOption, setOption } from './bind.ts';
import * as C from './constants.ts';

const SK_MEMINFO_DROPS = 8;

/** The options of a kernel socket. An IPv6 one may carry IPv4 too, so it takes both families' options. */
/** On what terms other sockets may bind the same port: any that asks, or as one of several to spread senders over. */
export type Sharing = 'none' | 'address' | 'port';

export class Settings {
  /** As `setTos` left it. */
  tos = 0;

  readonly #fd: number;
  readonly #ipv6: boolean;

  constructor(fd: number, family: SocketAddress['family']) {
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
