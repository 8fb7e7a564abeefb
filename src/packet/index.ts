/**
 * Whole packets, through all of their layers. `dissect` and `describe` read one, `build` makes one from a list of
 * layers, and the setters change one in place.
 *
 * @module ringstack/packet
 */
export { build, type LayerInit } from './build.ts';
export { describe } from './describe.ts';
export { type CapturedPacket, dissect, type Dissection } from './dissect.ts';
export type { Layer } from './layers.ts';
export {
  finishChecksum,
  setDestinationAddress,
  setDestinationPort,
  setEcn,
  setSourceAddress,
  setSourcePort,
  setTtl,
} from './rewrite.ts';
