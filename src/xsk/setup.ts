/** The steps of opening an AF_XDP device. Each that fails says why, and what to do. */
import { setTimeout as sleep } from 'node:timers/promises';
import { errnoName, SystemError } from '../../shim/errors.ts';
import {
  type BoundQueue,
  type FrameMemory,
  Umem,
  type UmemLayout,
  type ZeroCopy,
} from '../../shim/libxdp.ts';
import { type Code, RingstackError } from '../common/errors.ts';
import { METADATA_LENGTH } from '../device/checksum-offload.ts';
import { driverOf } from '../linux/ethtool.ts';
import type { Interface } from '../linux/interfaces.ts';
import {
  capabilities,
  listCapabilities,
  mebibytes,
  memlockLimit,
  missingCapabilities,
} from '../linux/process.ts';
import { ETHERNET_MTU } from './layout.ts';
import type { XdpProgram } from './program.ts';
import { mtuLimit, whyNoChecksumOffload, whyNoNativeMode, type XdpSupport } from './support.ts';

/**
 * `auto` takes the fastest mode that works, but zero-copy only where the host has no address. Any other mode fails if
 * the device refuses it.
 */
export type XdpMode = 'auto' | 'zc' | 'native' | 'skb';

const ATTACH_FLAGS = { skb: 1 << 1, native: 1 << 2 };
const ALREADY_ATTACHED = ['EBUSY', 'EEXIST'];

/** The kernel lets go of a queue and its memory some time after they are closed. */
const RELEASE = { waitMs: 2000, retryMs: 2 };

export function checkUsable(iface: Interface, mode: XdpMode): void {
  const { name, ethernet, up } = iface;
  const refuse = (code: Code, why: string): never => {
    throw new RingstackError(code, `cannot use AF_XDP on ${name}: ${why}.`);
  };
  if (!ethernet)
    refuse('ERR_NOT_SUPPORTED', 'it is not Ethernet. Choose another interface, or use the kernel back end');
  if (!up) refuse('ENETDOWN', `it is down. Bring it up with \`ip link set ${name} up\``);
  const cause = (mode === 'native' || mode === 'zc') && whyNoNativeMode(iface);
  if (cause) refuse('EOPNOTSUPP', `${cause}; use the auto or skb mode`);
  const missing = missingCapabilities(capabilities());
  if (missing.length > 0) {
    refuse(
      'EPERM',
      `this process lacks ${listCapabilities(missing)}. Run it as root, or see \`ringstack doctor\``,
    );
  }
}

export function checkSupport(
  { name, mtu }: Interface,
  support: XdpSupport,
  mode: XdpMode,
  checksumOffload: boolean,
): void {
  const limit = mtuLimit(support, mode === 'zc');
  if (mtu > limit.mtu) {
    const other = mtu <= mtuLimit(support, false).mtu ? 'auto mode' : 'kernel back end';
    throw new RingstackError(
      'ERR_XDP_MTU',
      `cannot use AF_XDP on ${name}: its MTU is ${mtu}, and the limit is ${limit.mtu}, since ${limit.cause}. ` +
        `Lower it with \`ip link set ${name} mtu ${ETHERNET_MTU}\`, or use the ${other}.`,
    );
  }
  const cause = checksumOffload && whyNoChecksumOffload(support, mode === 'zc');
  if (!cause) return;
  const other = whyNoChecksumOffload(support, false) ? '' : ', or use the auto mode';
  throw new RingstackError(
    'ERR_NOT_SUPPORTED',
    `cannot have checksum offload on ${name}: ${cause}. Leave it out${other}.`,
  );
}

/** Tries again while `step` fails with one of `codes`. After that the error is given `advice`. */
async function whileReleasing<T>(
  codes: string[],
  step: () => T,
  advice: (error: SystemError) => Error,
): Promise<T> {
  const deadline = performance.now() + RELEASE.waitMs;
  for (;;) {
    try {
      return step();
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      if (!codes.includes(error.code) || performance.now() > deadline) throw advice(error);
    }
    await sleep(RELEASE.retryMs);
  }
}

/** Returns the link's fd, and whether the program runs in the driver. Another program is never replaced. */
export function attach(
  program: XdpProgram,
  iface: Interface,
  mode: XdpMode,
): Promise<{ fd: number; native: boolean }> {
  const tryAttach = (): { fd: number; native: boolean } => {
    let native = mode !== 'skb' && !whyNoNativeMode(iface);
    let fd = program.object.attach(iface.index, native ? ATTACH_FLAGS.native : ATTACH_FLAGS.skb);
    if (fd < 0 && native && mode === 'auto' && !ALREADY_ATTACHED.includes(errnoName(fd))) {
      native = false;
      fd = program.object.attach(iface.index, ATTACH_FLAGS.skb);
    }
    if (fd < 0) throw new SystemError(`attach the XDP program to ${iface.name}`, fd);
    return { fd, native };
  };
  return whileReleasing(ALREADY_ATTACHED, tryAttach, (error) => {
    const action = `attach the XDP program to ${iface.name}`;
    if (ALREADY_ATTACHED.includes(error.code)) {
      return new SystemError(action, error.errno, 'another one is attached; `ringstack doctor` shows which');
    }
    if (mode !== 'zc' && mode !== 'native') return error;
    const where = iface.mtu > ETHERNET_MTU ? `here, with an MTU of ${iface.mtu}` : 'here';
    const cause = `${driverOf(iface.name) ?? 'its driver'} refuses native XDP ${where}; use the auto or skb mode`;
    return new SystemError(`${action} in ${mode === 'zc' ? 'zero-copy' : mode} mode`, error.errno, cause);
  });
}

export function registerUmem(
  { name }: Interface,
  layout: UmemLayout,
  frames: FrameMemory,
  withMetadata: boolean,
): Promise<Umem> {
  const bytes = frames.bytes.length;
  const mayFitSoon = bytes <= memlockLimit();
  return whileReleasing(
    mayFitSoon ? ['ENOBUFS'] : [],
    () => new Umem(layout, frames, withMetadata ? METADATA_LENGTH : 0),
    (error) => {
      const advice =
        `the locked-memory limit is ${mebibytes(memlockLimit())}; ` +
        'raise it with `ulimit -l`, grant CAP_IPC_LOCK, or use smaller rings';
      const action = `register ${mebibytes(bytes)} of UMEM on ${name}`;
      return new SystemError(action, error.errno, error.code === 'ENOBUFS' ? advice : undefined);
    },
  );
}

export function bindQueue(
  umem: Umem,
  { name }: Interface,
  queue: number,
  zeroCopy: ZeroCopy,
): Promise<BoundQueue> {
  return whileReleasing(
    ['EBUSY'],
    () => umem.bind(name, queue, zeroCopy),
    (error) => {
      const action = `bind queue ${queue} of ${name}`;
      if (error.code === 'EBUSY') return new SystemError(action, error.errno, 'another process holds it');
      if (zeroCopy !== 'require') return error;
      const cause = `${driverOf(name) ?? 'its driver'} has no zero-copy here; use the auto or native mode`;
      return new SystemError(`${action} in zero-copy mode`, error.errno, cause);
    },
  );
}
