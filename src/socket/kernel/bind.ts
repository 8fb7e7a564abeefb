/** Making a kernel UDP socket, and setting its options. */
import { errnoName, SystemError } from '../../../shim/errors.ts';
import { errno } from '../../../shim/ffi.ts';
import { check, descriptors, libc, SOCK_CLOEXEC, SOCK_DGRAM, SOCK_NONBLOCK } from '../../../shim/libc.ts';
import { domainOf, type Family, familyOf } from '../../linux/ip.ts';
import type { Direction, SocketAddress } from '../contract.ts';
import { bindAdvice } from '../errors.ts';
import { formatAddress } from '../../common/runtime.ts';
import type { NativeOptions } from '../options.ts';
import * as C from './constants.ts';
import { decodeSockaddr, encodeSockaddr, SOCKADDR_LENGTH } from './sockaddr.ts';

const FIONBIO = 0x5421;

/** A non-blocking UDP socket of the kernel's, which holds a port until it is closed. */
export interface BoundPort extends SocketAddress {
  readonly fd: number;
  /** Safe to call twice. */
  close(): void;
}

/** Returns what setsockopt does. */
export function setOption(fd: number, level: number, name: number, value: number): number {
  return libc().setsockopt(fd, level, name, Int32Array.of(value), 4);
}

/** The option's value, as `words` 32-bit numbers; zeros if the kernel does not know it. */
export function getOption(fd: number, level: number, name: number, words = 1): Uint32Array {
  const value = new Uint32Array(words);
  libc().getsockopt(fd, level, name, value, Uint32Array.of(value.byteLength));
  return value;
}

/** An IPv6 socket may carry IPv4 too, so it takes the option under the names of both families. */
export function setIpOption(
  fd: number,
  family: Family,
  [ipv4, ipv6]: number[],
  value: number,
  action: string,
): void {
  check(setOption(fd, C.SOL_IP, ipv4, value), action);
  if (family === 'IPv6') check(setOption(fd, C.SOL_IPV6, ipv6, value), action);
}

/** Past the system's limit where the process may (CAP_NET_ADMIN), and else up to it. */
export function enlargeBuffer(fd: number, direction: Direction, bytes: number): void {
  const forced = direction === 'send' ? C.SO_SNDBUFFORCE : C.SO_RCVBUFFORCE;
  if (setOption(fd, C.SOL_SOCKET, forced, bytes) < 0) setBufferSize(fd, direction, bytes);
}

export function setBufferSize(fd: number, direction: Direction, bytes: number): void {
  const name = direction === 'send' ? C.SO_SNDBUF : C.SO_RCVBUF;
  check(setOption(fd, C.SOL_SOCKET, name, bytes), `size the ${direction} buffer`);
}

/** `prepare` sets the options that must be in force before the first datagram arrives. */
export function reservePort(
  address: string,
  port: number,
  { reuseAddress = false, reusePort = false, ipv6Only = false }: NativeOptions = {},
  prepare?: (fd: number) => void,
): BoundPort {
  const action = `bind ${formatAddress(address, port)}`;
  const must = (result: number): number => {
    if (result >= 0) return result;
    const cause = errno();
    throw new SystemError(action, cause, bindAdvice(errnoName(cause)));
  };
  const name = encodeSockaddr(address, port);
  const family = familyOf(address);
  const fd = must(libc().socket(domainOf(family), SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  try {
    if (reuseAddress) check(setOption(fd, C.SOL_SOCKET, C.SO_REUSEADDR, 1), action);
    if (reusePort) check(setOption(fd, C.SOL_SOCKET, C.SO_REUSEPORT, 1), action);
    if (family === 'IPv6') check(setOption(fd, C.SOL_IPV6, C.IPV6_V6ONLY, Number(ipv6Only)), action);
    prepare?.(fd);
    must(libc().bind(fd, name, SOCKADDR_LENGTH));
    return boundPort(fd);
  } catch (error) {
    libc().close(fd);
    throw error;
  }
}

export function isUdpSocket(fd: number): boolean {
  return getOption(fd, C.SOL_SOCKET, C.SO_PROTOCOL)[0] === C.SOL_UDP;
}

/** Takes over a UDP socket, which gets a port if it has none. */
export function adoptPort(fd: number): BoundPort {
  const action = `use file descriptor ${fd}`;
  check(libc().ioctl(fd, FIONBIO, Uint8Array.of(1, 0, 0, 0)), action);
  const name = nameOf(fd);
  if (decodeSockaddr(name).port === 0) check(libc().bind(fd, name, SOCKADDR_LENGTH), action);
  return boundPort(descriptors().own(fd));
}

export function nameOf(fd: number): Buffer {
  const name = Buffer.alloc(SOCKADDR_LENGTH);
  check(libc().getsockname(fd, name, Uint32Array.of(SOCKADDR_LENGTH)), "read a socket's address");
  return name;
}

function boundPort(fd: number): BoundPort {
  let open = true;
  return {
    ...decodeSockaddr(nameOf(fd)),
    fd,
    close() {
      if (open) libc().close(fd);
      open = false;
    },
  };
}
