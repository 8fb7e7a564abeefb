/** The flags that `serve` and `get` share. Most are named after the library's options, and pass straight on. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import { type CipherName, CIPHERS } from '../../common/cipher-names.ts';
import type { CipherSuiteName, GroupName, TransportOptions } from '../../quic/index.ts';
import { isVersionList } from '../../quic/options.ts';
import { MAX_BATCH, type NetworkOptions } from '../../socket/options.ts';
import { integer, neighbour, powerOfTwo, repeated, seconds } from './arguments.ts';
import { congestionFlag, loadCongestion } from './congestion.ts';

export interface NetworkFlags
  extends
    Omit<NetworkOptions, 'firewall' | 'qdisc' | 'neighbours'>,
    Pick<TransportOptions, 'crypto' | 'quicVersions'> {
  congestion?: string;
  groups?: GroupName[];
  cipher?: CipherName;
  neighbour?: [address: string, mac: string][];
  /** In milliseconds. */
  idleTimeout?: number;
}

export type ConnectionOptions = NetworkOptions & TransportOptions & { cipherSuites?: CipherSuiteName[] };

export function choice(flags: string, description: string, choices: string): Option {
  return new Option(flags, description).choices(choices.split(' '));
}

function versionList(text: string): number[] {
  const versions = text.split(',').map(Number);
  if (isVersionList(versions)) return versions;
  throw new InvalidArgumentError('Expected 1, 2, or both with a comma between them.');
}

export function addNetworkFlags(command: Command): void {
  command
    .optionsGroup('Network:')
    .addOption(choice('--backend <name>', 'what moves the packets', 'kernel xdp dgram'))
    .addOption(choice('--kernel-mode <mode>', "the kernel back end's system calls", 'gso mmsg single'))
    .option('--batch <n>', 'datagrams sent at a time', integer(1, MAX_BATCH))
    .option('--copy', 'build packets apart and copy them, to measure what sending in place saves')
    .addOption(choice('--crypto <provider>', 'what encrypts the packets', 'auto ipsec-mb openssl noble'))
    .addOption(choice('--cipher <name>', 'use this cipher suite only', Object.keys(CIPHERS).join(' ')))
    .option(
      '--groups <a,b>',
      'key exchanges, most wanted first: X25519MLKEM768, X25519, P-256, P-384',
      (list) => list.split(','),
    )
    .option(
      '--congestion <name|file>',
      'what decides how fast to send: bbr (default), cubic or a module',
      congestionFlag,
    )
    .option('--quic-versions <a,b>', 'QUIC versions, most wanted first: 1, 2', versionList)
    .option('--idle-timeout <seconds>', 'silence after which a connection ends (default: 30)', seconds);

  command
    .optionsGroup('With --backend xdp:')
    .option('--iface <name>', 'the interface (default: the one with the address or the route)')
    .addOption(
      choice(
        '--xdp-mode <mode>',
        'auto takes zero-copy only where the host has no address',
        'auto zc native skb',
      ),
    )
    .addOption(
      choice(
        '--transmit <way>',
        "by AF_XDP's ring, or in runs that the NIC or kernel cuts up",
        'auto ring segmented',
      ),
    )
    .option('--prefer-busy-poll', 'under load, run the driver in place of its interrupts')
    .addOption(choice('--checksum <mode>', 'which are computed', 'full offload no-udp no-ip none kernlike'))
    .option('--partial-checksums', 'accept unfinished UDP checksums (default: on virtual devices)')
    .option('--no-partial-checksums', 'drop them on every device')
    .option('--ring-scale <n>', 'multiply the size of every ring by a power of two', powerOfTwo)
    .option('--tx-ring-scale <n>', 'the same for the TX ring alone', powerOfTwo)
    .option('--pcap <file>', 'write every frame sent and received to this file')
    .option('--own-address <ip/prefix>', 'answer for an address that the kernel does not have')
    .option('--gateway <ip>', "a default route in place of the host's")
    .addOption(choice('--arp <mode>', 'where MACs come from', 'kernel own learn'))
    .option('--neighbour <ip=mac>', 'a static neighbour, IPv4 or IPv6; may be repeated', repeated(neighbour));
}

export async function connectionOptions(flags: NetworkFlags): Promise<ConnectionOptions> {
  const { cipher, congestion, idleTimeout, neighbour, ...sameName } = flags;
  return {
    ...sameName,
    congestion: await loadCongestion(congestion),
    neighbours: neighbour && Object.fromEntries(neighbour),
    cipherSuites: cipher && [CIPHERS[cipher]],
    idleTimeoutMs: idleTimeout,
  };
}
