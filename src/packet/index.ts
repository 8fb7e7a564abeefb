/**
 * Whole packets, through all of their layers. `build` makes a frame from a list of layers, and the setters change one in
 * place.
 *
 * @module ringstack/packet
 */
export { build, type LayerInit } from './build.ts';
export {
  finishChecksum,
  setDestinationAddress,
  setDestinationPort,
  setEcn,
  setSourceAddress,
  setSourcePort,
  setTtl,
} from './rewrite.ts';
