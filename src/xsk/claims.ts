/** The tables in which the XDP program looks up whose a frame is. */
import { constants } from 'node:os';
import { SystemError } from '../../shim/errors.ts';
import type { BpfMap, BpfObject } from '../../shim/libbpf.ts';
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import type { Ports } from '../filter/rule.ts';
import { ipToBytes } from '../linux/ip.ts';

export const ADDRESS_SHARED = 1;
export const ADDRESS_OWNED = 2;
const MAX_PREFIXES = 1024;
const MAX_PORT = 65_535;
const PORT_BITMAP_LENGTH = (MAX_PORT + 1) / 8;

/** Gives a claim up. Safe to call twice, and after the device is closed. */
export type Unclaim = () => void;

/**
 * Which frames are ours. Whatever is not claimed goes to the kernel. Claims may overlap. A claim that finds its table
 * full throws `E2BIG`, and changes nothing.
 */
export interface Claims {
  /**
   * UDP to this IP address and port, with its fragments and the ICMP errors about it. `address` can be a prefix, such
   * as `10.0.0.0/8`, and `port` can be the first and last of a range.
   */
  port(address: string, port: Ports): Unclaim;
  /** Every IP packet, and all ARP or neighbour discovery, for an address or a prefix that the kernel does not have. */
  address(address: string): Unclaim;
  /** The ARP replies, or neighbour advertisements, that answer for this address. */
  arpReplies(address: string): Unclaim;
  /** Every frame of this EtherType, under any VLAN tags. */
  etherType(type: number): Unclaim;
}

export const u32 = (value: number): Uint32Array => Uint32Array.of(value);

function tableIsFull(limit: string): SystemError {
  return new SystemError(
    'add a claim',
    constants.errno.E2BIG,
    `its table is full, with ${limit}; give a claim up first`,
  );
}

/** A map that holds, for each key, the largest value that is still claimed. */
export class ClaimMap {
  readonly #map: BpfMap;
  readonly #claims = new Map<string, { value: number }[]>();
  readonly #limit: string;
  readonly #isShared: boolean;

  /** `limit` says in words what the map can hold. */
  constructor(map: BpfMap, limit: string, isShared = false) {
    this.#map = map;
    this.#limit = limit;
    this.#isShared = isShared;
  }

  claim(key: Uint8Array, value = 1): Unclaim {
    const name = key.join();
    const claim = { value };
    try {
      this.#write(key, [...(this.#claims.get(name) ?? []), claim]);
    } catch (error) {
      throw (error as SystemError).code === 'E2BIG' ? tableIsFull(this.#limit) : error;
    }
    return () => {
      const others = this.#claims.get(name)?.filter((other) => other !== claim);
      if (others) this.#write(key, others);
    };
  }

  forget(): void {
    this.#claims.clear();
  }

  #write(key: Uint8Array, claims: { value: number }[]): void {
    if (claims.length === 0) {
      if (!this.#isShared) this.#map.delete(key);
      this.#claims.delete(key.join());
    } else {
      this.#map.set(key, u32(Math.max(...claims.map(({ value }) => value))));
      this.#claims.set(key.join(), claims);
    }
  }
}

interface Prefix {
  readonly address: Uint8Array;
  readonly length: number;
  /** As `0` and `1`. One prefix contains another if the other's bits start with its own. */
  readonly bits: string;
}

/** Each bit of `ports` stands for one port. */
type PrefixClaim = Readonly<{ kind: number; ports: bigint }>;

function parsePrefix(text: string): Prefix {
  const [, first, digits] = /^(.*?)(?:\/(0|[1-9]\d*))?$/s.exec(text)!;
  const address = ipToBytes(first);
  const bits = Array.from(address, (byte) => byte.toString(2).padStart(8, '0')).join('');
  const length = checkInteger(`the length of ${text}`, Number(digits ?? bits.length), 0, bits.length);
  // Masking it quietly could turn a claim for one host into a claim for its whole network.
  if (bits.includes('1', length))
    throw invalidArgument('a prefix', 'zero in every bit past its length', text);
  return { address, length, bits: bits.slice(0, length) };
}

function portBits(ports: Ports): bigint {
  const range = typeof ports === 'number' ? [ports, ports] : ports;
  if (!Array.isArray(range) || range.length !== 2)
    throw invalidArgument('port', 'a port, or the first and last of a range', ports);
  const first = checkInteger('port', range[0], 0, MAX_PORT);
  const last = checkInteger('the last port', range[1], first, MAX_PORT);
  return (1n << BigInt(last + 1)) - (1n << BigInt(first));
}

/** A trie that holds, for each prefix, all that is claimed of it and of the prefixes that contain it. */
export class PrefixMap {
  readonly #object: BpfObject;
  readonly #name: string;
  readonly #entries = new Map<string, Prefix & { claims: Set<PrefixClaim> }>();

  /** The maps are found when first used, since a worker may have been given those of a release that lacks them. */
  constructor(object: BpfObject, name: string) {
    this.#object = object;
    this.#name = name;
  }

  claimAll(prefix: string): Unclaim {
    return this.#claim(parsePrefix(prefix), { kind: ADDRESS_OWNED, ports: 0n });
  }

  claimPorts(prefix: string, ports: Ports): Unclaim {
    return this.#claim(parsePrefix(prefix), { kind: ADDRESS_SHARED, ports: portBits(ports) });
  }

  forget(): void {
    this.#entries.clear();
  }

  #claim(prefix: Prefix, claim: PrefixClaim): Unclaim {
    const entry = this.#entries.get(prefix.bits) ?? { ...prefix, claims: new Set() };
    if (entry.claims.size === 0 && this.#entries.size === MAX_PREFIXES)
      throw tableIsFull('1,024 prefixes of one family');
    const unclaim = (): void => {
      if (this.#entries.has(prefix.bits) && entry.claims.delete(claim)) this.#writeWithin(prefix);
    };
    this.#object.map('has_prefixes').set(u32(0), u32(1));
    entry.claims.add(claim);
    this.#entries.set(prefix.bits, entry);
    try {
      this.#writeWithin(prefix);
    } catch (error) {
      unclaim();
      throw error;
    }
    return unclaim;
  }

  #writeWithin(outer: Prefix): void {
    const map = this.#object.map(this.#name);
    for (const { address, length, bits, claims } of this.#entries.values()) {
      if (!bits.startsWith(outer.bits)) continue;
      const key = Buffer.concat([new Uint8Array(u32(length).buffer), address]);
      if (claims.size > 0) {
        map.set(key, this.#valueOf(bits));
      } else {
        this.#entries.delete(bits);
        map.delete(key);
      }
    }
  }

  /** `struct prefix_claims`. */
  #valueOf(bits: string): Uint8Array {
    let kind = 0;
    let ports = 0n;
    for (let length = 0; length <= bits.length; length++) {
      for (const claim of this.#entries.get(bits.slice(0, length))?.claims ?? []) {
        kind = Math.max(kind, claim.kind);
        ports |= claim.ports;
      }
    }
    const bitmap = Buffer.from(ports.toString(16).padStart(2 * PORT_BITMAP_LENGTH, '0'), 'hex').reverse();
    return Buffer.concat([new Uint8Array(u32(kind).buffer), bitmap]);
  }
}
