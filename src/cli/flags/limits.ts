/** The flags of `serve` that limit and log requests, and those that stand in for netfilter and tc under AF_XDP. */
import { type Command, InvalidArgumentError } from 'commander';
import { repeated, seconds } from './arguments.ts';
import type { QdiscOptions } from '../../qdisc/options.ts';
import { choice } from './network.ts';

export interface RequestFlags {
  /** In milliseconds. */
  headersTimeout?: number;
  bodyTimeout?: number;
  sendTimeout?: number;
  maxBodySize?: number;
  /** A file's path, or true for standard output. */
  accessLog?: string | true;
}

const secondsOrNever = (text: string): number => (text === '0' ? Infinity : seconds(text));

function byteCount(text: string): number {
  const [, digits, unit = ''] = /^(\d+)([KMG])?$/.exec(text.toUpperCase()) ?? [];
  const count = Number(digits) * 1024 ** ['', 'K', 'M', 'G'].indexOf(unit);
  if (Number.isSafeInteger(count)) return count;
  throw new InvalidArgumentError('Expected a number of bytes, such as 4096, 64K or 10M.');
}

export function addRequestFlags(command: Command): void {
  command
    .option(
      '--headers-timeout <seconds>',
      "how long a request's header may take; 0 is for ever (default: 60)",
      secondsOrNever,
    )
    .option(
      '--body-timeout <seconds>',
      "how long a request's body may stand still; 0 is for ever (default: 300)",
      secondsOrNever,
    )
    .option(
      '--send-timeout <seconds>',
      'how long a client may leave a response unread; 0 is for ever (default: 0)',
      secondsOrNever,
    )
    .option(
      '--max-body-size <bytes>',
      'answer 413 to a larger body, such as 10M (default: no limit)',
      byteCount,
    )
    .option('--access-log [file]', 'append a line for each request (default: to standard output)');
}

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
