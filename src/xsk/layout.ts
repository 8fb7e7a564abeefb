import type { UmemLayout } from '../../shim/libxdp.ts';
import { RingstackError } from '../common/errors.ts';

/** The kernel puts a received frame this far into its chunk. */
const RECEIVE_HEADROOM = 256;
/** An Ethernet header with two VLAN tags. */
const LINK_HEADERS = 22;
const FRAME_SIZES = [2048, 4096];
/** Some NICs, as igb, round their buffers down to whole KiB: past the headroom, a 2 KiB frame would hold 1,024 bytes. */
const ZERO_COPY_FRAME_SIZES = [4096];

const TRANSMIT_RING_SIZE = 2048;
/** Receive rings shrink as queues multiply, to share this many frames. */
const RECEIVE_FRAMES = 16_384;
const RECEIVE_RING_SIZE = { min: 1024, max: 4096 };
/** Enough for the fragments of the largest datagram. */
const SMALLEST_RING = 256;
const LARGEST_UMEM = 2 ** 31 - 1;

export interface RingOptions {
  /** Multiplies the size of every ring; a power of two, such as 0.25 or 8. */
  ringScale?: number;
  /** Multiplies the size of the TX and completion rings alone; a power of two. */
  txRingScale?: number;
}

export function largestMtu(frameSize: number): number {
  return frameSize - RECEIVE_HEADROOM - LINK_HEADERS;
}

/** The longest frame that a link with this MTU carries and a chunk holds. */
export function longestFrame(mtu: number, frameSize: number): number {
  return Math.min(mtu, largestMtu(frameSize)) + LINK_HEADERS;
}

function frameSizeFor(iface: string, mtu: number, zeroCopy: boolean): number {
  const frameSize = (zeroCopy ? ZERO_COPY_FRAME_SIZES : FRAME_SIZES).find((size) => mtu <= largestMtu(size));
  if (frameSize) return frameSize;
  throw new RingstackError(
    'ERR_XDP_MTU',
    `cannot use AF_XDP on ${iface}: its MTU is ${mtu}, and a frame holds ${largestMtu(Math.max(...FRAME_SIZES))} at most. ` +
      `Lower it with \`ip link set ${iface} mtu 1500\`, or use the kernel back end.`,
  );
}

function invalid(message: string): RingstackError {
  return new RingstackError('ERR_INVALID_ARG_VALUE', message);
}

export function planLayout(
  iface: string,
  mtu: number,
  queues: number,
  options: RingOptions,
  zeroCopy = false,
): UmemLayout {
  const { ringScale = 1, txRingScale = 1 } = options;
  for (const [name, scale] of Object.entries({ ringScale, txRingScale })) {
    if (!Number.isInteger(Math.log2(scale))) throw invalid(`${name} must be a power of two, not ${scale}.`);
  }
  const share = 2 ** Math.floor(Math.log2(RECEIVE_FRAMES / queues));
  const receiveRingSize = Math.min(Math.max(share, RECEIVE_RING_SIZE.min), RECEIVE_RING_SIZE.max) * ringScale;
  const transmitRingSize = TRANSMIT_RING_SIZE * ringScale * txRingScale;
  const frameSize = frameSizeFor(iface, mtu, zeroCopy);
  const frameCount = transmitRingSize + queues * receiveRingSize;

  const scales = `ringScale ${ringScale} with txRingScale ${txRingScale}`;
  if (Math.min(receiveRingSize, transmitRingSize) < SMALLEST_RING) {
    throw invalid(`${scales} makes a ring of fewer than ${SMALLEST_RING} entries.`);
  }
  if (frameCount * frameSize > LARGEST_UMEM) throw invalid(`${scales} needs 2 GiB of UMEM or more.`);
  return { queues, frameSize, frameCount, receiveRingSize, transmitRingSize };
}
