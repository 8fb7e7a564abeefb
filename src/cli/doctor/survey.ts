/** Gathers the facts that the checks judge. Nothing here binds a queue, attaches a program or sends. */
import { getFips } from 'node:crypto';
import { release } from 'node:os';
import { koffi } from '../../../shim/ffi.ts';
import { libbpf } from '../../../shim/libbpf.ts';
import { AF_XDP, SOCK_RAW, withSocket } from '../../../shim/libc.ts';
import { libxdp } from '../../../shim/libxdp.ts';
import { toError } from '../../common/errors.ts';
import { listAddresses } from '../../linux/addresses.ts';
import { activeOffloads, queueCounts } from '../../linux/ethtool.ts';
import { getInterface, type Interface, listInterfaces } from '../../linux/interfaces.ts';
import { capabilities, type Capability, memlockLimit, readProc } from '../../linux/process.ts';
import { selectProvider } from '../../crypto/providers.ts';
import { isLinkLocal, parseAddress } from '../../ipv6/index.ts';
import { type Abilities, abilitiesOf } from '../../xsk/abilities.ts';
import { XdpProgram } from '../../xsk/program.ts';
import { hostUseOf } from '../../xsk/zero-copy.ts';

/** What a trial threw, if it failed. */
type Failure = NodeJS.ErrnoException | undefined;

export interface Machine {
  readonly kernelRelease: string;
  readonly arch: string;
  readonly missingLibraries: readonly ('koffi' | 'libbpf' | 'libxdp')[];
  readonly cryptoProvider: string;
  readonly fips: boolean;
  readonly capabilities: ReadonlySet<Capability>;
  /** In bytes, or Infinity. */
  readonly memlockLimit: number;
  /** net.core.rmem_max, which older kernels show to the first namespace only. */
  readonly receiveBufferLimit: number | undefined;
  readonly socketFailure: Failure;
  readonly programFailure: Failure;
}

export interface Link extends Interface, Abilities {
  /** Each with its prefix length. Link-local IPv6 ones, which every link has, are left out. */
  readonly addresses: readonly string[];
  readonly masterName: string | undefined;
  /** The device under a macvlan, if it answers ARP for the macvlan's addresses too. */
  readonly arpRival: string | undefined;
  /** Why `auto` would not take zero-copy, where the driver has it. */
  readonly hostUse: string | undefined;
  readonly receiveQueues: number;
  readonly offloads: ReadonlySet<string>;
  readonly hostHasVlans: boolean;
}

function failureOf(trial: () => unknown): Failure {
  try {
    trial();
    return undefined;
  } catch (thrown) {
    return toError(thrown);
  }
}

function missingLibraries(): Machine['missingLibraries'] {
  if (failureOf(koffi)) return ['koffi'];
  // Debian's libxdp depends on libbpf, so without the one there is not the other.
  if (failureOf(libbpf)) return ['libbpf', 'libxdp'];
  return failureOf(libxdp) ? ['libxdp'] : [];
}

export function surveyMachine(): Machine {
  return {
    kernelRelease: release(),
    arch: process.arch,
    missingLibraries: missingLibraries(),
    cryptoProvider: selectProvider().name,
    fips: getFips() === 1,
    capabilities: capabilities(),
    memlockLimit: memlockLimit(),
    receiveBufferLimit: Number(readProc('sys/net/core/rmem_max', /(\d+)/)) || undefined,
    socketFailure: failureOf(() => withSocket(AF_XDP, SOCK_RAW, 0, () => {})),
    programFailure: failureOf(() => new XdpProgram().close()),
  };
}

function arpRivalOf({ kind, lower }: Interface, all: readonly Interface[]): string | undefined {
  const below = kind === 'macvlan' ? all.find(({ index }) => index === lower) : undefined;
  const ignores = (name: string): boolean =>
    readProc(`sys/net/ipv4/conf/${name}/arp_ignore`, /(\d+)/) !== '0';
  return below?.usesArp && !['all', below.name].some(ignores) ? below.name : undefined;
}

/** The interface of that name, or else every Ethernet one. */
export function surveyLinks(name?: string): Link[] {
  const all = listInterfaces();
  const addresses = [
    ...listAddresses(),
    ...listAddresses('IPv6').filter(
      ({ address, tentative }) => !tentative && !isLinkLocal(parseAddress(address)),
    ),
  ];
  const chosen = name === undefined ? all.filter(({ ethernet }) => ethernet) : [getInterface(name)];
  return chosen.map((iface) => ({
    ...iface,
    addresses: addresses
      .filter(({ interfaceIndex }) => interfaceIndex === iface.index)
      .map(({ address, prefixLength }) => `${address}/${prefixLength}`),
    masterName: all.find(({ index }) => index === iface.master)?.name,
    arpRival: arpRivalOf(iface, all),
    ...abilitiesOf(iface),
    hostUse: hostUseOf(iface.index),
    receiveQueues: queueCounts(iface.name).rx,
    offloads: activeOffloads(iface.name),
    hostHasVlans: all.some(({ kind }) => kind === 'vlan'),
  }));
}
