/** A bad wire for tests: the same seed spoils the same frames. */
import { FAULT_OPTIONS, warnOfUnknownOptions } from '../common/known-options.ts';
import { checkChance, seededRandom } from '../common/random.ts';
import { type Device, NO_FRAME } from './device.ts';

/** Each fault is the chance, from 0 to 1, that it befalls a frame that is sent. */
export interface Faults {
  /** A whole number. The same seed spoils the same frames of the same sequence. Default 1. */
  seed?: number;
  /** The frame is dropped. */
  loss?: number;
  /** One bit is flipped. */
  corrupt?: number;
  /** The frame is sent twice. */
  duplicate?: number;
  /** The frame leaves after the next one, or at the second flush if there is no next one. */
  reorder?: number;
}

/** Spoils what `device` sends. Wrap both ends of a link to spoil both directions. Its `stats` count each fault. */
export function withFaults(device: Device, faults: Faults): Device {
  warnOfUnknownOptions('withFaults', faults, FAULT_OPTIONS);
  for (const name of ['loss', 'corrupt', 'duplicate', 'reorder'] as const)
    checkChance(name, faults[name] ?? 0);
  const { memory, frameCapacity } = device;
  const random = seededRandom(faults.seed ?? 1);
  const happens = (chance = 0): boolean => random() < chance;
  const counters = { faultDrops: 0, faultCorruptions: 0, faultDuplicates: 0, faultReorderings: 0 };
  let late: { offset: number; length: number; flushed: boolean } | undefined;

  function corrupt(offset: number, length: number): void {
    const bit = Math.floor(random() * length * 8);
    memory[offset + (bit >> 3)] ^= 1 << (bit & 7);
    counters.faultCorruptions++;
  }

  function duplicate(offset: number, length: number): void {
    const copy = device.reserve();
    if (copy === NO_FRAME) return;
    memory.copyWithin(copy, offset, offset + length);
    device.commit(copy, length);
    counters.faultDuplicates++;
  }

  function sendLate(): void {
    if (late) device.commit(late.offset, late.length);
    late = undefined;
  }

  return {
    memory,
    frameCapacity,
    get onReadable() {
      return device.onReadable;
    },
    set onReadable(handler) {
      device.onReadable = handler;
    },
    reserve: () => device.reserve(),
    release: (offset) => device.release(offset),
    commit(offset, length) {
      if (happens(faults.loss)) {
        counters.faultDrops++;
        device.release(offset);
        return;
      }
      if (happens(faults.corrupt)) corrupt(offset, length);
      if (happens(faults.duplicate)) duplicate(offset, length);
      if (!late && happens(faults.reorder)) {
        late = { offset, length, flushed: false };
        return;
      }
      device.commit(offset, length);
      if (late) counters.faultReorderings++;
      sendLate();
    },
    flush() {
      if (late?.flushed) sendLate();
      if (late) late.flushed = true;
      return device.flush() && !late;
    },
    receive: (handler) => device.receive(handler),
    stats: () => ({ ...device.stats(), ...counters }),
    close: () => device.close(),
  };
}
