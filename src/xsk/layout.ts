import type { UmemLayout } from '../../shim/libxdp.ts';
import { RingstackError } from '../common/errors.ts';

/** The kernel puts a received frame this far into its chunk. */
export const RECEIVE_HEADROOM = 256;
/** An Ethernet header with two VLAN tags. */
const LINK_HEADERS = 22;
const PAGE = 4096;
const FRAME_SIZES = [2048, PAGE];
/** Some NICs, as igb, round their buffers down to whole KiB: past the headroom, a 2 KiB frame would hold 1,024 bytes. */
const ZERO_COPY_FRAME_SIZES = [PAGE];

export const ETHERNET_MTU = 1500;
export const SINGLE_BUFFER_MTU = PAGE - RECEIVE_HEADROOM - LINK_HEADERS;
/** What switches commonly allow, which covers both 9,000 and the 9,001 of some clouds. */
export const JUMBO_MTU = 9216;
export const JUMBO_CHUNKS = 3;
/** How many frames of one batch can be put together from their pieces. */
export const JOINED_FRAMES = 32;

const TRANSMIT_RING_SIZE = 2048;
/** Receive rings shrink as queues multiply, to share this many frames. */
const RECEIVE_FRAMES = 16_384;
const RECEIVE_RING_SIZE = { min: 1024, max: 4096 };
/** Enough for the fragments of the largest datagram. */
const SMALLEST_RING = 256;
export const LARGEST_UMEM = 2 ** 31 - 1;

export interface RingOptions {
  /** Multiplies the size of every ring; a power of two, such as 0.25 or 8. */
  ringScale?: number;
  /** Multiplies the size of the TX and completion rings alone; a power of two. */
  txRingScale?: number;
}

/** A frame takes `chunksPerFrame` chunks of `frameSize` bytes. */
export type Chunks = Pick<UmemLayout, 'frameSize' | 'chunksPerFrame'>;

export function largestMtu({ frameSize, chunksPerFrame }: Chunks): number {
  return chunksPerFrame > 1 ? JUMBO_MTU : frameSize - RECEIVE_HEADROOM - LINK_HEADERS;
}

/** The longest frame that a link with this MTU carries. */
export function longestFrame(mtu: number): number {
  return mtu + LINK_HEADERS;
}

/** The TX ring is a power of two long, and has an entry for each chunk of each frame. */
const entriesPerFrame = (chunksPerFrame: number): number => 2 ** Math.ceil(Math.log2(chunksPerFrame));

export function transmitFrames(ringSize: number, chunksPerFrame: number): number {
  return ringSize / entriesPerFrame(chunksPerFrame);
}

function chunksFor(mtu: number, zeroCopy: boolean): Chunks {
  const sizes = zeroCopy ? ZERO_COPY_FRAME_SIZES : FRAME_SIZES;
  const single = sizes.map((frameSize) => ({ frameSize, chunksPerFrame: 1 }));
  return (
    single.find((chunks) => mtu <= largestMtu(chunks)) ?? { frameSize: PAGE, chunksPerFrame: JUMBO_CHUNKS }
  );
}

function invalid(message: string): RingstackError {
  return new RingstackError('ERR_INVALID_ARG_VALUE', message);
}

export function planLayout(mtu: number, queues: number, options: RingOptions, zeroCopy = false): UmemLayout {
  const { ringScale = 1, txRingScale = 1 } = options;
  for (const [name, scale] of Object.entries({ ringScale, txRingScale })) {
    if (!Number.isInteger(Math.log2(scale))) throw invalid(`${name} must be a power of two, not ${scale}.`);
  }
  const share = 2 ** Math.floor(Math.log2(RECEIVE_FRAMES / queues));
  const receiveRingSize = Math.min(Math.max(share, RECEIVE_RING_SIZE.min), RECEIVE_RING_SIZE.max) * ringScale;
  const sendable = TRANSMIT_RING_SIZE * ringScale * txRingScale;
  const { frameSize, chunksPerFrame } = chunksFor(mtu, zeroCopy);
  const transmitRingSize = sendable * entriesPerFrame(chunksPerFrame);
  const joined = chunksPerFrame > 1 ? JOINED_FRAMES : 0;
  const frameCount = (sendable + joined) * chunksPerFrame + queues * receiveRingSize;

  const scales = `ringScale ${ringScale} with txRingScale ${txRingScale}`;
  if (Math.min(receiveRingSize, sendable) < SMALLEST_RING) {
    throw invalid(`${scales} makes a ring of fewer than ${SMALLEST_RING} entries.`);
  }
  if (frameCount * frameSize > LARGEST_UMEM) throw invalid(`${scales} needs 2 GiB of UMEM or more.`);
  return { queues, frameSize, frameCount, chunksPerFrame, receiveRingSize, transmitRingSize };
}
