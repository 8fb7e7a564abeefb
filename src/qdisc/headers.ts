/** What a queue reads in a frame's headers, and the one thing that it writes there. */
import { readU16, readU32, writeU16 } from '../common/bytes.ts';
import type { QueuedFrame } from './discipline.ts';

const NOT_IPV4 = -1;
const ECN_MASK = 0b11;

function ipv4At(memory: Uint8Array, { offset, length }: QueuedFrame): number {
  let at = offset + 12;
  while (at + 22 <= offset + length) {
    const type = readU16(memory, at);
    if (type === 0x0800) return at + 2;
    if (type !== 0x8100 && type !== 0x88a8) break;
    at += 4;
  }
  return NOT_IPV4;
}

/** Multiplying carries every bit upwards, and the shift brings the well-mixed top down again. */
function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** Tells flows apart by a salted hash of the 5-tuple (RFC 8290 §4.1). All that is not IPv4 is one flow. */
export class Classifier {
  readonly #memory: Uint8Array;
  readonly #salt: number;
  #ports = 0;

  constructor(memory: Uint8Array, salt: number) {
    this.#memory = memory;
    this.#salt = salt;
  }

  classify(frame: QueuedFrame): void {
    const memory = this.#memory;
    const at = ipv4At(memory, frame);
    if (at === NOT_IPV4) {
      frame.flowHash = frame.sourcePort = 0;
      return;
    }
    const protocol = memory[at + 9];
    // A datagram's fragments are committed together, so the later ones keep the ports of the first.
    if ((readU16(memory, at + 6) & 0x1fff) === 0) {
      const portsAt = at + (memory[at] & 15) * 4;
      const hasPorts = (protocol === 17 || protocol === 6) && portsAt + 4 <= frame.offset + frame.length;
      this.#ports = hasPorts ? readU32(memory, portsAt) | 0 : 0;
    }
    const addresses = mix(mix(this.#salt, readU32(memory, at + 12)), readU32(memory, at + 16));
    frame.flowHash = mix(mix(addresses, this.#ports), protocol) >>> 2;
    frame.sourcePort = this.#ports >>> 16;
  }
}

/** Sets Congestion Experienced (RFC 3168 §5). False if the sender did not say that it understands ECN. */
export function markCongestion(memory: Uint8Array, frame: QueuedFrame): boolean {
  const at = ipv4At(memory, frame);
  if (at === NOT_IPV4 || (memory[at + 1] & ECN_MASK) === 0) return false;
  const before = readU16(memory, at);
  memory[at + 1] |= ECN_MASK;
  const sum = (~readU16(memory, at + 10) & 0xffff) + readU16(memory, at) - before;
  writeU16(memory, at + 10, ~((sum & 0xffff) + (sum >>> 16)));
  return true;
}
