import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { packageUrl } from '../../shim/ffi.ts';
import { BpfObject, type MapFds } from '../../shim/libbpf.ts';
import { invalidArgument } from '../common/arguments.ts';
import { RingstackError } from '../common/errors.ts';
import type { Ports } from '../filter/rule.ts';
import { familyOf, ipToBytes } from '../linux/ip.ts';
import {
  ADDRESS_OWNED,
  ADDRESS_SHARED,
  ClaimMap,
  type Claims,
  PrefixMap,
  u32,
  type Unclaim,
} from './claims.ts';

const COUNTERS = ['oversized', 'filtered', 'unboundQueue', 'fragmentedViaKernel'] as const;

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

function u16(name: string, value: number): Uint8Array {
  if ((value & 0xffff) === value) return Uint8Array.of(value >> 8, value);
  throw new RingstackError('ERR_INVALID_ARG_VALUE', `${name} must be from 0 to 65535, not ${value}.`);
}

type ClaimMaps = Record<'endpoints' | 'addresses' | 'questions', ClaimMap> & { prefixes: PrefixMap };

/** Each family has its own, so that IPv4's keys stay short. */
function claimMaps(object: BpfObject, suffix: string, isShared: boolean): ClaimMaps {
  const open = (name: string, limit: string): ClaimMap =>
    new ClaimMap(object.map(name + suffix), limit, isShared);
  return {
    endpoints: open('endpoints', '16,384 pairs of address and port of one family'),
    addresses: open('addresses', '1,024 addresses of one family'),
    questions: open('questions', 'the replies of 1,024 neighbours of one family'),
    prefixes: new PrefixMap(object, `prefixes${suffix}`),
  };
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
    this.#etherTypes = new ClaimMap(this.object.map('ether_types'), '64 EtherTypes');
  }

  /** With `priority`, a group's datagram is ours only if the kernel has no socket for it but one of that SO_PRIORITY. */
  port(address: string, port: Ports, priority?: number): Unclaim {
    const { endpoints, addresses, prefixes } = this.#mapsFor(address);
    if (typeof port !== 'number' || address.includes('/')) return prefixes.claimPorts(address, port);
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
    const { addresses, prefixes } = this.#mapsFor(address);
    if (address.includes('/')) return prefixes.claimAll(address);
    return addresses.claim(ipToBytes(address), ADDRESS_OWNED);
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
    if (typeof address !== 'string') throw invalidArgument('address', 'an IP address as text', address);
    return familyOf(address) === 'IPv4' ? this.#ipv4 : this.#ipv6;
  }
}
