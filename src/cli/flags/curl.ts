/** The flags that `get` shares with curl. */
import { isIP } from 'node:net';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { integer, repeated, seconds } from './arguments.ts';

export interface DataPart {
  readonly flag: '--data' | '--data-binary' | '--data-raw';
  readonly text: string;
}

export interface ResolveRule {
  /** As a URL spells it, or `*`. */
  readonly hostname: string;
  readonly port: number;
  /** As a URL spells them. */
  readonly addresses: readonly string[];
}

export interface CurlFlags {
  request?: string;
  /** These three are one list, in the order of the command line. */
  data?: DataPart[];
  dataBinary?: DataPart[];
  dataRaw?: DataPart[];
  uploadFile?: string[];
  include?: boolean;
  head?: boolean;
  fail?: boolean;
  silent?: boolean;
  showError?: boolean;
  continueAt?: number | '-';
  resolve?: ResolveRule[];
  /** In milliseconds; 0 is no limit. */
  maxTime?: number;
}

const DATA = ['data', 'dataBinary', 'dataRaw'];

export function addCurlFlags(command: Command): void {
  const parts: DataPart[] = [];
  const part = (flag: DataPart['flag']) => (text: string) => (parts.push({ flag, text }), parts);
  command
    .optionsGroup('As in curl:')
    .option('-X, --request <method>', 'the method, also after a redirect')
    .option(
      '-d, --data <data>',
      'POST this, or @file or @- less its line breaks; may be repeated',
      part('--data'),
    )
    .option('--data-binary <data>', 'the same, and a file is sent as it is', part('--data-binary'))
    .option('--data-raw <data>', 'the same, and @ is only a character', part('--data-raw'))
    .addOption(
      new Option('-T, --upload-file <file>', 'PUT this file, or - for standard input; one for each URL')
        .argParser(repeated(String))
        .conflicts(DATA),
    )
    .option('-i, --include', "write each response's head too, and the body of an error")
    .addOption(new Option('-I, --head', 'send HEAD, and write the head').conflicts([...DATA, 'uploadFile']))
    .option('-f, --fail', 'leave out the body of an error, even with -i')
    .option('-L, --location', 'follow redirects, which is the default')
    .option('-s, --silent', 'show no progress, and no message if a transfer fails')
    .option('-S, --show-error', 'with -s, show that message')
    .addOption(
      new Option('-C, --continue-at <offset>', "append from this byte on; - takes the size of -o's file")
        .argParser((text) => (text === '-' ? text : integer(0, Number.MAX_SAFE_INTEGER)(text)))
        .conflicts([...DATA, 'uploadFile']),
    )
    .option('--resolve <host:port:ip>', 'connect to this address; may be repeated', repeated(resolveRule))
    .option('-m, --max-time <seconds>', 'how long each URL may take in all', (text) =>
      /^0+(\.0*)?$/.test(text) ? 0 : seconds(text),
    );
}

function resolveRule(text: string): ResolveRule {
  const [, host, port, list = ''] = /^\+?(\[.+?\]|[^:/?#@]+):(\d+):(.+)$/.exec(text) ?? [];
  const addresses = list.split(',').map((address) => address.replace(/^\[(.*)\]$/, '$1'));
  const isAddress = (address: string): boolean => isIP(address) !== 0 && !address.includes('%');
  if (!addresses.every(isAddress) || !URL.canParse(`https://${host}:${port}`)) {
    throw new InvalidArgumentError(
      'Expected HOST:PORT:IP, such as example.com:443:192.0.2.1 or *:443:[::1].',
    );
  }
  return {
    hostname: new URL(`https://${host}`).hostname,
    port: Number(port),
    addresses: addresses.map((address) => (address.includes(':') ? `[${address}]` : address)),
  };
}
