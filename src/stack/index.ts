/**
 * Ethernet, ARP, IPv4, IPv6 and UDP over any device, with no root and no native code.
 *
 * @example
 * const [left, right] = memoryLink();
 * const server = new Stack(left, { address: '10.0.0.1/24' }).bind({ port: 7 });
 * const client = new Stack(right, { address: '10.0.0.2/24' }).bind();
 *
 * @module ringstack/stack
 */
export { type Device, type FrameBatch, NO_FRAME } from '../device/device.ts';
export { type Faults, withFaults } from '../device/faults.ts';
export { memoryLink } from '../device/memory-link.ts';
export { type BindOptions, Stack, type StackOptions } from '../socket/stack/stack.ts';
