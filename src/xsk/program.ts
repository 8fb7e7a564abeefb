import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { packageUrl } from '../../shim/ffi.ts';
import { type BpfMap, BpfObject, type MapFds } from '../../shim/libbpf.ts';
import { RingstackError } from '../common/errors.ts';
import { familyOf, ipToBytes } from '../linux/ip.ts';

const ADDRESS_SHARED = 1;
const ADDRESS_OWNED = 2;
const COUNTERS = ['oversized', 'filtered', 'unboundQueue', 'fragmentedViaKernel'] as const;

/** Gives a claim up. Safe to call twice, and after the device is closed. */
export type Unclaim = () => void;

/** Which frames are ours. Whatever is not claimed goes to the kernel. Claims may overlap. */
export interface Claims {
  /** UDP to this IP address and port, with its fragments and the ICMP errors about it. */
  port(address: string, port: number): Unclaim;
  /** Every IP packet, and all ARP or neighbour discovery, for an address that the kernel does not have. */
  address(address: string): Unclaim;
  /** The ARP replies, or neighbour advertisements, that answer for this address. */
  arpReplies(address: string): Unclaim;
  /** Every frame of this EtherType, under any VLAN tags. */
  etherType(type: number): Unclaim;
}

/** It is in the package, or in a folder above a bundle that runs without the package. */
function objectPath(): string {
  for (let folder = new URL('.', packageUrl()); folder.pathname !== '/'; folder = new URL('..', folder)) {
    const path = fileURLToPath(new URL('bpf/ringstack.bpf.o', folder));
    if (existsSync(path)) return path;
  }
  throw new RingstackError(
    'ENOENT',
    'cannot find bpf/ringstack.bpf.o, the XDP program. Install ringstack, beside the bundle if this is one.',
  );
}

export const u32 = (value: number): Uint32Array => Uint32Array.of(value);

function u16(name: string, value: number): Uint8Array {
  if ((value & 0xffff) === value) return Uint8Array.of(value >> 8, value);
  throw new RingstackError('ERR_INVALID_ARG_VALUE', `${name} must be from 0 to 65535, not ${value}.`);
}

/** A map that holds, for each key, the largest value that is still claimed. */
class ClaimMap {
  readonly #map: BpfMap;
  readonly #claims = new Map<string, { value: number }[]>();
  readonly #isShared: boolean;

  constructor(map: BpfMap, isShared = false) {
    this.#map = map;
    this.#isShared = isShared;
  }

  claim(key: Uint8Array, value = 1): Unclaim {
    const name = key.join();
    const claim = { value };
    this.#write(key, [...(this.#claims.get(name) ?? []), claim]);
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

type ClaimMaps = Record<'endpoints' | 'addresses' | 'questions', ClaimMap>;

/** Each family has its own, so that IPv4's keys stay short. */
function claimMaps(object: BpfObject, suffix: string, isShared: boolean): ClaimMaps {
  const open = (name: string): ClaimMap => new ClaimMap(object.map(name + suffix), isShared);
  return { endpoints: open('endpoints'), addresses: open('addresses'), questions: open('questions') };
}

/** bpf/ringstack.bpf.c, loaded into the kernel. */
export class XdpProgram implements Claims {
  readonly object: BpfObject;
  /** Another process has loaded it. Others claim the same things in it, so no claim is taken back. */
  readonly isShared: boolean;
  readonly #ipv4: ClaimMaps;
  readonly #ipv6: ClaimMaps;
  readonly #etherTypes: ClaimMap;

  constructor(multiBuffer = false, shared?: MapFds) {
    this.object = new BpfObject(shared ?? objectPath(), multiBuffer);
    this.isShared = shared !== undefined;
    this.#ipv4 = claimMaps(this.object, '', this.isShared);
    this.#ipv6 = claimMaps(this.object, '6', this.isShared);
    this.#etherTypes = new ClaimMap(this.object.map('ether_types'));
  }

  /** With `priority`, a group's datagram is ours only if the kernel has no socket for it but one of that SO_PRIORITY. */
  port(address: string, port: number, priority?: number): Unclaim {
    const { endpoints, addresses } = this.#mapsFor(address);
    const key = Uint8Array.of(...ipToBytes(address), ...u16('port', port), 0, 0);
    const unclaimFragments = addresses.claim(ipToBytes(address), ADDRESS_SHARED);
    try {
      const unclaimPort = endpoints.claim(key, priority);
      return () => {
        unclaimPort();
        unclaimFragments();
      };
    } catch (error) {
      unclaimFragments();
      throw error;
    }
  }

  address(address: string): Unclaim {
    return this.#mapsFor(address).addresses.claim(ipToBytes(address), ADDRESS_OWNED);
  }

  arpReplies(address: string): Unclaim {
    return this.#mapsFor(address).questions.claim(ipToBytes(address));
  }

  etherType(type: number): Unclaim {
    return this.#etherTypes.claim(u16('an EtherType', type));
  }

  setSocket(queue: number, fd: number): void {
    this.object.map('sockets').set(u32(queue), u32(fd));
  }

  /** A longer frame for a port goes to the kernel if the link's MTU allows it. Any other is dropped and counted. */
  setLongestFrame(length: number): void {
    this.object.map('longest_frame').set(u32(0), u32(length));
  }

  counters(): Record<string, number> {
    const map = this.object.map('counters');
    const read = (index: number): number => Number(map.read(u32(index), new BigUint64Array(1))[0]);
    return Object.fromEntries(COUNTERS.map((name, index) => [name, read(index)]));
  }

  close(): void {
    for (const claims of [...Object.values(this.#ipv4), ...Object.values(this.#ipv6), this.#etherTypes])
      claims.forget();
    this.object.close();
  }

  #mapsFor(address: string): ClaimMaps {
    return familyOf(address) === 'IPv4' ? this.#ipv4 : this.#ipv6;
  }
}
