import type { QueueShare } from '../xsk/device.ts';
import type { Backend } from './contract.ts';
import type { XdpOptions } from './xdp/options.ts';

export type { ArpMode, ChecksumMode, XdpMode } from './xdp/options.ts';
/** The system calls that the kernel back end uses. */
export type KernelMode = 'gso' | 'mmsg' | 'single';

/** How datagrams reach the network. Every layer above the socket passes these through. */
export interface NetworkOptions extends XdpOptions {
  /** Default: `RINGSTACK_BACKEND`, else `kernel` on Linux and `dgram` elsewhere. */
  backend?: Backend;
  /** xdp: default `RINGSTACK_IFACE`, else the interface that has the address or the route. */
  iface?: string;
  /** kernel: GSO and GRO (default), sendmmsg and recvmmsg, or one system call a datagram. */
  kernelMode?: KernelMode;
  /** Datagrams between flushes. Default 32, and more with GSO or segmented runs. */
  batch?: number;
  /** Build datagrams in a buffer of their own and copy them, to measure what sending in place saves. */
  copy?: boolean;
}

/** The options of `openSocket` and `MessageSocket.open`. */
export interface SocketOptions extends NetworkOptions {
  /** A literal IP address to bind. Default: any, in the family of `remote` or else IPv4. */
  address?: string;
  /** Default 0: any free port. */
  port?: number;
  /** An address that the socket is going to send to, which picks the default interface and family. */
  remote?: string;
  /** With `remote`: the socket talks to nobody else. The dgram back end needs it to see ICMP errors. */
  remotePort?: number;
  /** Share the port with other sockets that say the same (SO_REUSEADDR). With `remotePort`, other peers go to those. */
  reuseAddress?: boolean;
  /** Bound to `::`, leave IPv4 alone. By default IPv4 peers are served too, as `::ffff:a.b.c.d`. */
  ipv6Only?: boolean;
}

export const DEFAULT_BATCH = 32;
/** The most that one sendmmsg takes. */
export const MAX_BATCH = 1024;
/** What the kernel and dgram back ends ask for: at 10 Gbit/s, several milliseconds of traffic. */
export const SOCKET_BUFFER = { send: 4 << 20, receive: 8 << 20 } as const;

/** How long a closed socket goes on trying to send what was flushed. */
export const LINGER_MS = 1000;
/** How long one socket may keep the event loop from its timers. */
export const TURN_BUDGET_MS = 0.5;

/** What ringstack/dgram and workers may ask for besides. */
export interface NativeOptions extends SocketOptions {
  /** Share the port's senders out among the sockets that say the same (SO_REUSEPORT). */
  reusePort?: boolean;
  /** A UDP socket to take over, in place of `address` and `port`. */
  adoptFd?: number;
  /** Other processes use that socket too, perhaps through node:dgram. */
  isShared?: boolean;
  /** xdp: bind only a worker's share of the queues. */
  queueShare?: QueueShare;
}

const UNBOUND: Record<Exclude<keyof NativeOptions, keyof NetworkOptions>, undefined> = {
  address: undefined,
  port: undefined,
  remote: undefined,
  remotePort: undefined,
  reuseAddress: undefined,
  ipv6Only: undefined,
  reusePort: undefined,
  adoptFd: undefined,
  isShared: undefined,
  queueShare: undefined,
};

/** A higher layer's options may have keys that mean nothing to it, but would to a socket. */
export function networkOptionsIn(options: NetworkOptions): NetworkOptions {
  return { ...options, ...UNBOUND };
}

export function bindAddress({ address, remote }: SocketOptions): string {
  return address ?? (remote?.includes(':') ? '::' : '0.0.0.0');
}
