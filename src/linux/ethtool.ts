/** What `ethtool` shows of a device, read by ioctl: unlike /sys, that follows the caller's namespace. */
import { addressOf } from '../../shim/ffi.ts';
import { AF_INET, libc, SOCK_DGRAM, withSocket } from '../../shim/libc.ts';
import { getInterface } from './interfaces.ts';

const SIOCETHTOOL = 0x8946;
const IFREQ_LENGTH = 40;
const IFNAMSIZ = 16;

const ETHTOOL_GDRVINFO = 0x03;
const ETHTOOL_GSTRINGS = 0x1b;
const ETHTOOL_GSSET_INFO = 0x37;
const ETHTOOL_GFEATURES = 0x3a;
const ETHTOOL_GCHANNELS = 0x3c;
const ETH_SS_FEATURES = 4;
const NAME_LENGTH = 32;

/** Sends a struct of `length` bytes that starts with `words`, and returns it filled in, if the driver can. */
function ask(iface: string, length: number, ...words: number[]): Buffer | undefined {
  const struct = Buffer.alloc(length);
  words.forEach((word, index) => struct.writeUInt32LE(word, 4 * index));
  const ifreq = Buffer.alloc(IFREQ_LENGTH);
  ifreq.write(iface, 0, IFNAMSIZ - 1);
  ifreq.writeBigUInt64LE(BigInt(addressOf(struct)), IFNAMSIZ);
  return withSocket(AF_INET, SOCK_DGRAM, 0, (fd) =>
    libc().ioctl(fd, SIOCETHTOOL, ifreq) < 0 ? undefined : struct,
  );
}

function nameAt(bytes: Buffer, at: number): string {
  return bytes.toString('latin1', at, at + NAME_LENGTH).split('\0')[0];
}

/** Such as `veth`, `virtio_net` or `ice`. */
export function driverOf(iface: string): string | undefined {
  const info = ask(iface, 196, ETHTOOL_GDRVINFO);
  return info && nameAt(info, 4);
}

/** The queues in use now. */
export function queueCounts(iface: string): { rx: number; tx: number } {
  const channels = ask(iface, 36, ETHTOOL_GCHANNELS);
  if (!channels) return getInterface(iface).maxQueues;
  const combined = channels.readUInt32LE(32);
  return {
    rx: Math.max(1, combined + channels.readUInt32LE(20)),
    tx: Math.max(1, combined + channels.readUInt32LE(24)),
  };
}

/** The offloads that are on, by the kernel's names: `rx-gro`, `rx-lro`, `tx-udp-segmentation`... */
export function activeOffloads(iface: string): Set<string> {
  const count = ask(iface, 20, ETHTOOL_GSSET_INFO, 0, 1 << ETH_SS_FEATURES)?.readUInt32LE(16) ?? 0;
  const blocks = Math.ceil(count / 32);
  const names = ask(iface, 12 + count * NAME_LENGTH, ETHTOOL_GSTRINGS, ETH_SS_FEATURES, count);
  const states = ask(iface, 8 + blocks * 16, ETHTOOL_GFEATURES, blocks);
  const active = new Set<string>();
  for (let bit = 0; names && states && bit < count; bit++) {
    // A block is four masks: available, requested, active and never changed.
    const mask = states.readUInt32LE(8 + (bit >> 5) * 16 + 8);
    if (mask & (1 << (bit & 31))) active.add(nameAt(names, 12 + bit * NAME_LENGTH));
  }
  return active;
}
