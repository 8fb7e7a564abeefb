/** The contract between the stack and one version of IP. Ports, UDP and the link know nothing else of it. */
import type { VlanPath } from './link.ts';

/**
 * An address in its family's own form, which only that family looks into. Equal addresses are `===`, and those of
 * two families never are. IPv4's is a number; IPv6's is a string that its network interns.
 */
export type Address = number | string;

/** What decides a datagram's route and its IP header. */
export interface FlowRequest<A extends Address = Address> {
  /** With `anyAddress` the route chooses. */
  readonly source: A;
  readonly destination: A;
  readonly sourcePort: number;
  readonly destinationPort: number;
  readonly ttl: number;
  readonly tos: number;
  readonly vlan: VlanPath | undefined;
  /** A packet waited for a neighbour that never answered. */
  readonly onUnreachable?: () => void;
}

/** The way to one destination: packets whose headers differ only in length and identity. */
export interface Flow {
  /** Where in a frame the IP payload starts. */
  readonly payloadAt: number;
  /** The longest IP payload that needs no fragments. */
  readonly maxPayload: number;
  readonly isBroadcast: boolean;
  /** What its two addresses add to a transport's checksum. */
  readonly addressSum: number;

  framesFor(payloadLength: number): number;
  /** Whether `frames` more would overflow the queue of a neighbour that is about to answer. */
  mustWait(frames: number): boolean;
  /** Sends the payload that is in place at `frame + payloadAt`. An `ecn` other than 0 replaces that of the `tos`. */
  send(frame: number, payloadLength: number, mayFragment: boolean, ecn: number): void;
  /** Sends a copy of `payload` in `frames`, which are `framesFor` it. */
  sendCopy(frames: readonly number[], payload: Uint8Array, ecn: number): void;
}

export interface Stats {
  readonly drops: Record<string, number>;
  readonly counters: Record<string, number>;
}

/** One family on the link: its headers, fragments, control messages and neighbours. */
export interface Network<A extends Address = Address> {
  readonly family: 'IPv4' | 'IPv6';
  /** A port that is bound to this takes every address of the family. */
  readonly anyAddress: A;
  /** Of the header in front of a datagram that it sends. */
  readonly headerLength: number;
  /** RFC 8200 §8.1: over IPv6 the UDP checksum is not optional. */
  readonly requiresChecksum: boolean;
  /** How many frames wait for a neighbour. */
  readonly waiting: number;
  /** When to call `handleTimeout`, or Infinity. */
  readonly nextTimeout: number;

  isOfFamily(address: Address): boolean;
  isLocal(address: A): boolean;
  format(address: A): string;
  /** A flow for UDP. Undefined unless the stack can send it on this link. Good until the link's epoch changes. */
  route(request: FlowRequest<A>): Flow | undefined;
  /** The frame at `frame` has `length` bytes at `at`, behind its Ethernet header. False for another's EtherType. */
  handleFrame(etherType: number, frame: number, at: number, length: number): boolean;
  handleTimeout(now: number): void;
  /** The stack adds these to its own. */
  stats(): Stats;
}

/** What a network hands its packets up to. */
export interface Transport<A extends Address = Address> {
  /** UDP is at `(packet, at)`, and came in the device's frame at `frame`. False if no port takes a sound datagram. */
  handleDatagram(
    frame: number,
    packet: Uint8Array,
    at: number,
    length: number,
    source: A,
    destination: A,
    addressSum: number,
    ecn: number,
  ): boolean;
  /** The network reports `errno` of the datagram that `quote` starts. False unless one of our ports sent it. */
  handleError(errno: string, source: A, destination: A, quote: Uint8Array): boolean;
}
