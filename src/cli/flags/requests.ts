/** The flags of `serve` that limit requests, and log them. */
import { type Command, InvalidArgumentError } from 'commander';
import type { RequestLimits } from '../../http3/api.ts';
import { seconds } from './arguments.ts';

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

export function requestOptions({
  headersTimeout,
  bodyTimeout,
  sendTimeout,
  maxBodySize,
}: RequestFlags): RequestLimits & { headersTimeout: undefined } {
  // `serve` would take the flag's own name for node:http's option, and refuse it.
  return {
    headersTimeoutMs: headersTimeout,
    bodyTimeoutMs: bodyTimeout,
    sendTimeoutMs: sendTimeout,
    maxBodySize,
    headersTimeout: undefined,
  };
}
