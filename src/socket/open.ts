import { koffi } from '../../shim/ffi.ts';
import { environment, lazy, OTHER_RUNTIME, requireNode } from '../common/runtime.ts';
import { RingstackError, toError } from '../common/errors.ts';
import type { Backend, NativeSocket, UdpSocket } from './contract.ts';
import { CopyingSocket } from './copying.ts';
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import { SOCKET_OPTIONS, warnOfUnknownOptions } from '../common/known-options.ts';
import { checkAddress } from './errors.ts';
import { openKernelSocket } from './kernel/socket.ts';
import { MAX_BATCH, type NativeOptions, type NetworkOptions, type SocketOptions } from './options.ts';
import { openDgramSocket } from './node.ts';

const BACKENDS: readonly Backend[] = ['kernel', 'xdp', 'dgram'];
const CHOICES = {
  xdpMode: ['auto', 'zc', 'native', 'skb'],
  transmit: ['auto', 'ring', 'segmented'],
  preferBusyPoll: [true, false],
  kernelMode: ['gso', 'mmsg', 'single'],
  checksum: ['full', 'offload', 'no-udp', 'no-ip', 'none', 'kernlike'],
  arp: ['kernel', 'own', 'learn'],
  firewallIn: ['xdp', 'stack'],
} as const;

/** Tuning for another back end is ignored, but these would be missed. */
const XDP_ONLY = ['pcap', 'ownAddress', 'gateway', 'neighbours', 'firewall', 'firewallIn', 'qdisc'] as const;

/** The shim's struct layouts and constants are those of 64-bit little-endian Linux. */
const NATIVE_PLATFORM =
  process.platform === 'linux' && ['x64', 'arm64', 'riscv64', 'loong64'].includes(process.arch);

function checkChoice<T>(name: string, value: unknown, choices: readonly T[]): T {
  if (choices.includes(value as T)) return value as T;
  throw invalidArgument(name, `one of ${choices.join(', ')}`, value);
}

const defaultBackend = lazy((): Backend => {
  if (!NATIVE_PLATFORM || OTHER_RUNTIME) return 'dgram';
  try {
    koffi();
    return 'kernel';
  } catch (error) {
    process.emitWarning(`ringstack is using its slower dgram back end: ${toError(error).message}`, {
      code: 'RINGSTACK_BACKEND_FALLBACK',
      detail: 'Set RINGSTACK_BACKEND=dgram to choose it without this warning.',
    });
    return 'dgram';
  }
});

/** The back end that `options` and the environment choose. */
export function chooseBackend(options: NetworkOptions): Backend {
  const asked = options.backend ?? (environment('RINGSTACK_BACKEND') || undefined);
  if (asked === undefined) return defaultBackend();
  const backend = checkChoice(
    options.backend === undefined ? 'RINGSTACK_BACKEND' : 'backend',
    asked,
    BACKENDS,
  );
  if (backend === 'dgram') return backend;
  requireNode(`the ${backend} back end`, 'Use the dgram back end');
  if (NATIVE_PLATFORM) return backend;
  throw new RingstackError(
    'ERR_NOT_SUPPORTED',
    `the ${backend} back end needs 64-bit Linux, and this is ${process.platform} on ${process.arch}. Use the dgram back end.`,
  );
}

export function checkOptions(options: SocketOptions, backend: Backend): void {
  const { address, port, remote, remotePort, batch, iface } = options;
  if (address !== undefined) checkAddress('address', address);
  if (port !== undefined) checkInteger('port', port, 0, 65_535);
  if (remote !== undefined || remotePort !== undefined) checkAddress('remote', remote as string);
  if (remotePort !== undefined) checkInteger('remotePort', remotePort, 1, 65_535);
  if (batch !== undefined) checkInteger('batch', batch, 1, MAX_BATCH);
  if (iface !== undefined && (typeof iface !== 'string' || iface === '')) {
    throw invalidArgument('iface', "an interface's name", iface);
  }
  for (const name of Object.keys(CHOICES) as (keyof typeof CHOICES)[]) {
    if (options[name] !== undefined) checkChoice<unknown>(name, options[name], CHOICES[name]);
  }
  for (const name of ['ringScale', 'txRingScale'] as const) {
    const scale = options[name];
    if (scale !== undefined && !Number.isInteger(Math.log2(scale)))
      throw invalidArgument(name, 'a power of two', scale);
  }

  if (backend === 'xdp') return;
  const misplaced = XDP_ONLY.find((name) => options[name] !== undefined);
  if (misplaced)
    throw new RingstackError('ERR_NOT_SUPPORTED', `${misplaced} needs the xdp back end, not ${backend}.`);
}

export async function openXdp(options: NativeOptions): Promise<NativeSocket> {
  const { openXdpSocket } = await import('./xdp/open.ts');
  return openXdpSocket({ ...options, iface: options.iface ?? (environment('RINGSTACK_IFACE') || undefined) });
}

async function openBackend(backend: Backend, options: NativeOptions): Promise<UdpSocket> {
  if (backend === 'dgram') return openDgramSocket(options);
  const socket = backend === 'kernel' ? openKernelSocket(options) : await openXdp(options);
  const { reuseAddress, remote, remotePort } = options;
  try {
    // It must leave other peers to the sockets that it shares the port with.
    if (reuseAddress && remote && remotePort) socket.connect(socket.peer(remote, remotePort));
    return socket;
  } catch (error) {
    socket.close();
    throw error;
  }
}

/**
 * Opens and binds a UDP socket. A back end that is asked for by name never falls back to another: the
 * promise rejects with the cause.
 *
 * @example
 * const socket = await openSocket({ address: '127.0.0.1', port: 7000 });
 * socket.onBatch = (batch) => console.log(batch.count, 'datagrams');
 */
export async function openSocket(options: SocketOptions = {}): Promise<UdpSocket> {
  warnOfUnknownOptions('openSocket', options, SOCKET_OPTIONS);
  return bindSocket(options);
}

/** `openSocket` for the layers above, which may pass options that are not public. */
export async function bindSocket(options: NativeOptions): Promise<UdpSocket> {
  const backend = chooseBackend(options);
  checkOptions(options, backend);
  const socket = await openBackend(backend, options);
  return options.copy ? new CopyingSocket(socket) : socket;
}
