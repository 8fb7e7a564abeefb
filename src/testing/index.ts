/**
 * For testing your own packet code: generators of packets for fast-check, and a network in virtual time.
 *
 * @module ringstack/testing
 */
export * as arbitraries from './arbitraries.ts';
export type { LinkOptions, LinkStats, SimulatedDatagram, SimulatedLink } from './link.ts';
export { SimulatedNetwork, type SimulatedNetworkOptions, type SimulatedSocket } from './simulated-network.ts';
