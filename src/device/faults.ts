/** A bad wire for tests: the same seed spoils the same frames. */
import { type Device, NO_FRAME } from './device.ts';

/** Each fault is the chance, from 0 to 1, that it befalls a frame that is sent. */
export interface Faults {
  seed: number;
  drop?: number;
  /** One bit is flipped. */
  corrupt?: number;
  duplicate?: number;
  /** The frame leaves after the next one, or at the second flush if there is no next one. */
  reorder?: number;
}

/** Numbers from 0 up to 1: a counter, scrambled. */
function seededRandom(seed: number): () => number {
  let counter = Math.imul(seed, 0x2c1b3c6d);
  return () => {
    let bits = (counter = (counter + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  };
}

/** Spoils what `device` sends. Wrap both ends of a link to spoil both directions. */
export function withFaults(device: Device, faults: Faults): Device {
  const { memory, frameCapacity } = device;
  const random = seededRandom(faults.seed);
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
    reserve: () => device.reserve(),
    release: (offset) => device.release(offset),
    commit(offset, length) {
      if (happens(faults.drop)) {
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
