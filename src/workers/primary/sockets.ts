/**
 * The sockets of a shared port, one for each worker ID. A filter names a socket by its place in the kernel's group,
 * and closing one would move another into that place. So the primary holds them all, and none closes before the rest.
 */
import { errnoName, SystemError } from '../../../shim/errors.ts';
import { errno } from '../../../shim/ffi.ts';
import { check, libc, SOCK_CLOEXEC, SOCK_NONBLOCK } from '../../../shim/libc.ts';
import { startListening } from '../../../shim/unix.ts';
import { domainOf, familyOf } from '../../linux/ip.ts';
import type { SocketAddress } from '../../socket/contract.ts';
import { bindAdvice } from '../../socket/errors.ts';
import { reservePort, setOption } from '../../socket/kernel/bind.ts';
import * as C from '../../socket/kernel/constants.ts';
import { encodeSockaddr, SOCKADDR_LENGTH } from '../../socket/kernel/sockaddr.ts';
import { closeAll } from '../channel.ts';
import type { JoinRequest, WorkerTable } from '../protocol.ts';
import { attachProgram, maskKey, tcpProgram, udpProgram } from '../steering.ts';

const SOCK_STREAM = 1;
/** Tries at finding a port that is free for both UDP and TCP. */
const PORT_ATTEMPTS = 10;

type Options = JoinRequest['socket'];

function bindUdp(options: Options, shared: boolean): ReturnType<typeof reservePort> {
  return reservePort(
    options.address,
    options.port,
    { ipv6Only: options.ipv6Only, reusePort: shared },
    (fd) => {
      if (options.ownAddress) setOption(fd, C.SOL_IP, C.IP_FREEBIND, 1);
    },
  );
}

function bindTcp({ address, port, ipv6Only = false }: Options, shared: boolean): number {
  const action = `listen on TCP port ${port} of ${address} for HTTP/2`;
  const family = familyOf(address);
  const fd = check(libc().socket(domainOf(family), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), action);
  setOption(fd, C.SOL_SOCKET, C.SO_REUSEADDR, 1);
  setOption(fd, C.SOL_SOCKET, C.SO_REUSEPORT, Number(shared));
  if (family === 'IPv6') setOption(fd, C.SOL_IPV6, C.IPV6_V6ONLY, Number(ipv6Only));
  if (libc().bind(fd, encodeSockaddr(address, port), SOCKADDR_LENGTH) === 0) return fd;
  const cause = errno();
  libc().close(fd);
  throw new SystemError(action, cause, bindAdvice(errnoName(cause)));
}

export class PortSockets {
  readonly local: SocketAddress;
  readonly udp: number[];
  /** Empty until a worker asks for TCP. */
  readonly tcp: number[];
  readonly #options: Options;

  constructor(options: Options, local: SocketAddress, udp: number[] = [], tcp: number[] = []) {
    this.#options = { ...options, port: local.port };
    this.local = local;
    this.udp = udp;
    this.tcp = tcp;
  }

  /** Binding alone first shows that no other program's sockets are in the group. */
  static open({ socket: options, tcp }: JoinRequest): PortSockets {
    for (let attempt = 1; ; attempt++) {
      const alone = bindUdp(options, false);
      alone.close();
      const { address, port, family } = alone;
      try {
        if (tcp) libc().close(bindTcp({ ...options, port }, false));
        return new PortSockets(options, { address, port, family });
      } catch (error) {
        if (options.port !== 0 || attempt === PORT_ATTEMPTS) throw error;
      }
    }
  }

  prepare(id: number, withTcp: boolean): void {
    while (this.udp.length <= id) this.udp.push(bindUdp(this.#options, true).fd);
    if (!withTcp) return;
    if (this.tcp.length === 0) libc().close(bindTcp(this.#options, false));
    while (this.tcp.length <= id) this.tcp.push(startListening(bindTcp(this.#options, true)));
  }

  /** `onTcp` leaves out the workers that do not answer there. */
  steer(table: WorkerTable, onTcp: WorkerTable, secret: string): void {
    if (this.udp.length > 0) attachProgram(this.udp[0], udpProgram(table, maskKey(secret)));
    if (this.tcp.length > 0) attachProgram(this.tcp[0], tcpProgram(onTcp.states.slice(0, this.tcp.length)));
  }

  closeTcp(): void {
    closeAll(this.tcp.splice(0));
  }

  close(): void {
    closeAll(this.udp.splice(0));
    this.closeTcp();
  }
}
