/** The flags of `serve` that stand in for netfilter and tc, which AF_XDP bypasses. */
import { type Command, InvalidArgumentError } from 'commander';
import type { QdiscOptions } from '../../qdisc/options.ts';
import { repeated } from './arguments.ts';
import { choice } from './network.ts';

export interface PolicyFlags {
  rule?: string[];
  /** A file's path. */
  rules?: string;
  qdisc?: QdiscOptions['type'];
  /** In bits a second. */
  rate?: number;
}

const MULTIPLIERS: Record<string, number> = { '': 1, k: 1e3, m: 1e6, g: 1e9 };

/** `mbps` is refused, because tc reads it as bytes and most people as bits. */
export function bitRate(text: string): number {
  const [, number, prefix] = /^(\d+(?:\.\d+)?) ?([kmg]?)(?:bit(?:\/s)?)?$/.exec(text.toLowerCase()) ?? [];
  const rate = Number(number) * MULTIPLIERS[prefix];
  if (rate >= 1000) return rate;
  throw new InvalidArgumentError(
    'Expected bits a second, 1kbit or more, such as 500kbit, 100mbit or 2.5gbit.',
  );
}

export function addPolicyFlags(command: Command): void {
  command
    .optionsGroup('Firewall and traffic control, with --backend xdp:')
    .option('--rule <rule>', "such as 'drop from 192.0.2.0/24'; may be repeated", repeated(String))
    .option('--rules <file>', 'more rules, one a line; SIGHUP reads them again, SIGUSR2 prints counters')
    .addOption(choice('--firewall-in <place>', 'where the rules run (default: xdp)', 'xdp stack'))
    .addOption(
      choice('--qdisc <name>', 'queue what is sent (default with --rate: fq_codel)', 'fq_codel fifo'),
    )
    .option('--rate <bits>', 'send no faster than this, such as 100mbit', bitRate);
}
