/** Traffic control for what an interface sends: fifo or fq_codel, behind a rate limit. */
import { randomInt } from 'node:crypto';
import type { Device } from '../device/device.ts';
import { type QdiscOptions, qdiscSettings } from './options.ts';
import { Shaper } from './shaper.ts';

export { type QdiscOptions, qdiscSettings, type Shaper };

/**
 * Puts a queue in front of an idle `device`. While `flush` returns false, call it again about every
 * millisecond of `clock`. `salt` keeps peers from choosing ports that share another flow's queue.
 */
export function shape(
  device: Device,
  options: QdiscOptions,
  clock: () => number,
  salt = randomInt(2 ** 30),
): Shaper {
  return new Shaper(device, qdiscSettings(options), clock, salt);
}
