import type { SocketStats } from '../contract.ts';

/** The device's counters that stand for lost frames, beside those whose names end in `Drops`. */
const DEVICE_DROPS = [
  'oversized',
  'filtered',
  'framesRefused',
  'rxDropped',
  'rxRingFull',
  'txInvalidDescriptors',
];

export type InterfaceStats = Pick<SocketStats, 'systemCalls' | 'drops' | 'counters'>;

export function mergeStats(
  stack: Omit<InterfaceStats, 'systemCalls'>,
  device: Record<string, number>,
): InterfaceStats {
  const { systemCalls, ...others } = device;
  const drops = { ...stack.drops };
  const counters = { ...stack.counters };
  for (const [name, value] of Object.entries(others)) {
    if (DEVICE_DROPS.includes(name) || name.endsWith('Drops')) drops[name] = (drops[name] ?? 0) + value;
    else counters[name] = value;
  }
  return { systemCalls, drops, counters };
}
