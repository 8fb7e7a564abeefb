/** What a queue reads in a frame's headers, and the one thing that it writes there. */
import { update } from '../checksum/index.ts';
import { readU16, readU32, writeU16 } from '../common/bytes.ts';
import * as eth from '../eth/index.ts';
import * as ipv4 from '../ipv4/header.ts';
import type { QueuedFrame } from './discipline.ts';

const NOT_IPV4 = -1;
/** The low bits of the header's first 16-bit word. Both set means Congestion Experienced. */
const ECN_BITS = 0b11;
const PORTS_LENGTH = 4;

function ipv4At(memory: Uint8Array, { offset, length }: QueuedFrame): number {
  const headerLength = eth.headerLength(memory, offset, length);
  const isIpv4 =
    ipv4.checkLength(memory, offset + headerLength, length - headerLength) &&
    eth.etherType(memory, offset) === eth.TYPE_IPV4;
  return isIpv4 ? offset + headerLength : NOT_IPV4;
}

/** The source port in the high half and the destination port in the low, or zero. */
function readPorts(memory: Uint8Array, at: number): number {
  const protocol = ipv4.protocol(memory, at);
  const headerLength = ipv4.headerLength(memory, at);
  if (protocol !== ipv4.PROTOCOL_UDP && protocol !== ipv4.PROTOCOL_TCP) return 0;
  return ipv4.totalLength(memory, at) < headerLength + PORTS_LENGTH
    ? 0
    : readU32(memory, at + headerLength) | 0;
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
    // A datagram's fragments are committed together, so the later ones keep the ports of the first.
    if (ipv4.fragmentOffset(memory, at) === 0) this.#ports = readPorts(memory, at);
    let hash = mix(this.#salt, ipv4.sourceAddress(memory, at));
    hash = mix(hash, ipv4.destinationAddress(memory, at));
    hash = mix(hash, this.#ports);
    frame.flowHash = mix(hash, ipv4.protocol(memory, at)) >>> 2;
    frame.sourcePort = this.#ports >>> 16;
  }
}

/** Sets Congestion Experienced. False if the sender did not say that it understands ECN. */
export function markCongestion(memory: Uint8Array, frame: QueuedFrame): boolean {
  const at = ipv4At(memory, frame);
  if (at === NOT_IPV4 || (ipv4.tos(memory, at) & ECN_BITS) === 0) return false;
  const word = readU16(memory, at);
  writeU16(memory, at, word | ECN_BITS);
  ipv4.setChecksumField(memory, at, update(ipv4.checksumField(memory, at), word, word | ECN_BITS));
  return true;
}
