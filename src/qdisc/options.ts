import { invalidArgument } from '../common/arguments.ts';
import { FULL_FRAME } from './fq-codel.ts';

/** How the frames that an interface sends are queued. */
export interface QdiscOptions {
  /** `fq_codel`, the default, shares the rate between flows and keeps delays short. `fifo` never drops. */
  type?: 'fq_codel' | 'fifo';
  /** Bits a second, counting Ethernet frames without preamble or FCS. Default: as fast as the device takes them. */
  rate?: number;
  /** Frames that may wait. Default 1,024, and never more than half of the TX ring, which `txRingScale` enlarges. */
  limit?: number;
  /** fq_codel: how many queues the flows are hashed into. Default 1,024. */
  flows?: number;
  /** fq_codel: the standing delay to accept. Default 5, or below 3.6 Mbit/s the time of 1.5 full frames. */
  targetMs?: number;
  /** fq_codel: how long the delay may exceed the target; about the longest round trip. Default 100. */
  intervalMs?: number;
  /** fq_codel: mark ECN-capable packets in place of dropping them. Default true. */
  ecn?: boolean;
}

type Check = readonly [expected: string, holds: (value: unknown) => boolean];

const atLeast = (min: number) => (value: unknown) => typeof value === 'number' && value >= min;
const COUNT: Check = [
  'a whole number from 1 to 65536',
  (value) => Number.isInteger(value) && (value as number) >= 1 && (value as number) <= 65_536,
];
const DURATION: Check = ['a number of milliseconds, 0.1 or more', atLeast(0.1)];

const CHECKS: Record<keyof QdiscOptions, Check> = {
  type: ['fq_codel or fifo', (value) => value === 'fq_codel' || value === 'fifo'],
  rate: ['a number of bits a second, 1000 or more', atLeast(1000)],
  limit: COUNT,
  flows: COUNT,
  targetMs: DURATION,
  intervalMs: DURATION,
  ecn: ['true or false', (value) => typeof value === 'boolean'],
};

/** Checks the options and fills in the defaults. */
export function qdiscSettings(options: QdiscOptions): Required<QdiscOptions> {
  if (typeof options !== 'object' || options === null) {
    throw invalidArgument('qdisc', "an object such as { type: 'fq_codel' }", options);
  }
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(CHECKS, name)) {
      throw invalidArgument('an option of qdisc', `one of ${Object.keys(CHECKS).join(', ')}`, name);
    }
    const [expected, holds] = CHECKS[name as keyof QdiscOptions];
    if (value !== undefined && !holds(value)) throw invalidArgument(`qdisc.${name}`, expected, value);
  }
  const { type = 'fq_codel', rate = Infinity, limit = 1024, flows = 1024, ecn = true } = options;
  // RFC 8290 §5.2.2: a target below one frame's time would drop from a queue that is as short as can be.
  const { targetMs = Math.max(5, (1.5 * FULL_FRAME * 8000) / rate), intervalMs = 100 } = options;
  return { type, rate, limit, flows, targetMs, intervalMs, ecn };
}
