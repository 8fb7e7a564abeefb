/** What a queue reads in a frame's headers, and the one thing that it writes there. */
import { update } from '../checksum/index.ts';
import { readU16, readU32, writeU16 } from '../common/bytes.ts';
import { ECN_BITS } from '../common/ecn.ts';
import * as eth from '../eth/index.ts';
import * as ipv4 from '../ipv4/header.ts';
import { HeaderChain } from '../ipv6/extensions.ts';
import * as ipv6 from '../ipv6/header.ts';
import type { QueuedFrame } from './discipline.ts';

const NOT_IP = -1;
const PORTS_LENGTH = 4;

/** Where the frame's packet starts, if it is a whole one of either version. */
function ipAt(memory: Uint8Array, { offset, length }: QueuedFrame): number {
  const headerLength = eth.headerLength(memory, offset, length);
  const at = offset + headerLength;
  if (ipv4.checkLength(memory, at, length - headerLength))
    return eth.etherType(memory, offset) === eth.TYPE_IPV4 ? at : NOT_IP;
  const isWhole =
    ipv6.checkLength(memory, at, length - headerLength) && eth.etherType(memory, offset) === eth.TYPE_IPV6;
  return isWhole ? at : NOT_IP;
}

const isIpv6 = (memory: Uint8Array, at: number): boolean => memory[at] >> 4 === 6;

/** The source port in the high half and the destination port in the low, or zero. */
function readPorts(memory: Uint8Array, protocol: number, at: number, end: number): number {
  if (protocol !== ipv4.PROTOCOL_UDP && protocol !== ipv4.PROTOCOL_TCP) return 0;
  return end < at + PORTS_LENGTH ? 0 : readU32(memory, at) | 0;
}

/** Multiplying carries every bit upwards, and the shift brings the well-mixed top down again. */
function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** Tells flows apart by a salted hash of the 5-tuple (RFC 8290 §4.1). All that is not IP is one flow. */
export class Classifier {
  readonly #memory: Uint8Array;
  readonly #salt: number;
  readonly #chain = new HeaderChain();
  /** A datagram's fragments are committed together, so the later ones keep those of the first. */
  #ports = 0;
  #protocol = 0;

  constructor(memory: Uint8Array, salt: number) {
    this.#memory = memory;
    this.#salt = salt;
  }

  classify(frame: QueuedFrame): void {
    const at = ipAt(this.#memory, frame);
    if (at === NOT_IP) {
      frame.flowHash = frame.sourcePort = 0;
      return;
    }
    const hash = isIpv6(this.#memory, at) ? this.#hashIpv6(at) : this.#hashIpv4(at);
    frame.flowHash = mix(mix(hash, this.#ports), this.#protocol) >>> 2;
    frame.sourcePort = this.#ports >>> 16;
  }

  #hashIpv4(at: number): number {
    const memory = this.#memory;
    this.#protocol = ipv4.protocol(memory, at);
    if (ipv4.fragmentOffset(memory, at) === 0)
      this.#ports = readPorts(
        memory,
        this.#protocol,
        at + ipv4.headerLength(memory, at),
        at + ipv4.totalLength(memory, at),
      );
    return mix(mix(this.#salt, ipv4.sourceAddress(memory, at)), ipv4.destinationAddress(memory, at));
  }

  #hashIpv6(at: number): number {
    const memory = this.#memory;
    const chain = this.#chain;
    const end = at + ipv6.totalLength(memory, at);
    chain.read(memory, at, end);
    if (chain.fragmentOffset === 0) {
      this.#protocol = chain.protocol;
      this.#ports = readPorts(memory, chain.protocol, chain.payloadAt, end);
    }
    let hash = this.#salt;
    for (let word = ipv6.SOURCE; word < ipv6.HEADER_LENGTH; word += 4)
      hash = mix(hash, readU32(memory, at + word));
    return hash;
  }
}

/** Sets Congestion Experienced. False if the sender did not say that it understands ECN. */
export function markCongestion(memory: Uint8Array, frame: QueuedFrame): boolean {
  const at = ipAt(memory, frame);
  if (at === NOT_IP) return false;
  const tos = isIpv6(memory, at) ? ipv6.trafficClass(memory, at) : ipv4.tos(memory, at);
  if ((tos & ECN_BITS) === 0) return false;
  if (isIpv6(memory, at)) {
    ipv6.setTrafficClass(memory, at, tos | ECN_BITS);
    return true;
  }
  const word = readU16(memory, at);
  writeU16(memory, at, word | ECN_BITS);
  ipv4.setChecksumField(memory, at, update(ipv4.checksumField(memory, at), word, word | ECN_BITS));
  return true;
}
