/** What a driver says it can do with XDP. Kernels from 6.3 tell, without anything being attached. */
import { SystemError } from '../../shim/errors.ts';
import { attribute, Attributes, requestBy } from './netlink.ts';

const NETLINK_GENERIC = 16;
const GENERIC_VERSION = 1;
const GENL_ID_CTRL = 16;
const CTRL_CMD_GETFAMILY = 3;
const CTRL_ATTR_FAMILY_ID = 1;
const CTRL_ATTR_FAMILY_NAME = 2;

const NETDEV_CMD_DEV_GET = 1;
const NETDEV_A_DEV_IFINDEX = 1;
const NETDEV_A_DEV_XDP_FEATURES = 3;
const NETDEV_A_DEV_XDP_ZC_MAX_SEGS = 4;
const NETDEV_A_DEV_XSK_FEATURES = 6;
const XDP_ACT_REDIRECT = 0x2;
const XDP_ACT_XSK_ZEROCOPY = 0x8;
const XDP_ACT_RX_SG = 0x20;
const XSK_TX_CHECKSUM = 0x2;

export interface XdpFeatures {
  readonly native: boolean;
  /** Native mode takes frames that are in several buffers. */
  readonly multiBuffer: boolean;
  readonly zeroCopy: boolean;
  /** How many buffers one frame may have in zero-copy mode. */
  readonly zeroCopyBuffers: number;
  /** The kernel has TX metadata, which came together with the list of what drivers do with it. */
  readonly txMetadata: boolean;
  readonly zeroCopyChecksum: boolean;
}

/** On generic netlink, a message's type is its `family`. */
function ask(family: number, command: number, argument: Buffer): Attributes {
  const header = Uint8Array.of(command, GENERIC_VERSION, 0, 0);
  const [answer] = requestBy(NETLINK_GENERIC)("read the driver's XDP features", family, 0, header, argument);
  return new Attributes(answer, header.length);
}

/** Undefined on a kernel that does not tell. */
export function xdpFeatures(interfaceIndex: number): XdpFeatures | undefined {
  try {
    const name = attribute(CTRL_ATTR_FAMILY_NAME, Buffer.from('netdev\0'));
    const family = ask(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, name).bytes(CTRL_ATTR_FAMILY_ID);
    if (!family) return undefined;
    const index = attribute(NETDEV_A_DEV_IFINDEX, interfaceIndex);
    const device = ask(family.readUInt16LE(), NETDEV_CMD_DEV_GET, index);
    const features = device.u32(NETDEV_A_DEV_XDP_FEATURES) ?? 0;
    const xskFeatures = device.u32(NETDEV_A_DEV_XSK_FEATURES);
    return {
      native: (features & XDP_ACT_REDIRECT) !== 0,
      multiBuffer: (features & XDP_ACT_RX_SG) !== 0,
      zeroCopy: (features & XDP_ACT_XSK_ZEROCOPY) !== 0,
      zeroCopyBuffers: device.u32(NETDEV_A_DEV_XDP_ZC_MAX_SEGS) ?? 1,
      txMetadata: xskFeatures !== undefined,
      zeroCopyChecksum: ((xskFeatures ?? 0) & XSK_TX_CHECKSUM) !== 0,
    };
  } catch (error) {
    if (error instanceof SystemError && error.code === 'ENOENT') return undefined;
    throw error;
  }
}
