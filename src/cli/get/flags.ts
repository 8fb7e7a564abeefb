/** The arguments and flags of `get`. */
import { isIP } from 'node:net';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { integer, repeated, seconds } from '../flags/arguments.ts';
import { addIdentityFlags, type IdentityFlags } from '../flags/identity.ts';
import { addNetworkFlags, type NetworkFlags } from '../flags/network.ts';

export interface DataPart {
  readonly flag: '--data' | '--data-binary' | '--data-raw';
  readonly text: string;
}

interface ResolveRule {
  /** As a URL spells it, or `*`. */
  readonly hostname: string;
  readonly port: number;
  /** As a URL spells them. */
  readonly addresses: readonly string[];
}

export interface GetFlags extends NetworkFlags, IdentityFlags {
  output?: string[];
  discard?: boolean;
  cacert?: string;
  insecure?: boolean;
  header?: [name: string, value: string][];
  repeat: number;
  session?: string;
  earlyData?: boolean;
  fallback?: boolean;
  json?: boolean;
  /** In milliseconds. */
  connectTimeout?: number;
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

export function addGetCommand(program: Command): void {
  const command = program
    .command('get')
    .description('download over HTTP/3')
    .argument('<url...>', 'fetched in order, and written one after another', repeated(httpsUrl))
    .option(
      '-o, --output <file>',
      'the file for all URLs, or one -o for each (default: stdout)',
      repeated(String),
    )
    .addOption(new Option('--discard', 'count the bytes and keep none').conflicts('output'))
    .option('--cacert <pem>', "trust these certificates, in place of Node's roots")
    .addOption(new Option('-k, --insecure', 'accept any certificate').conflicts('cacert'))
    .addOption(
      new Option('--fallback', 'use HTTP/2 or HTTP/1.1 over TCP if HTTP/3 does not connect').conflicts([
        'ownAddress',
        'gateway',
        'neighbour',
      ]),
    )
    .option('-H, --header <name: value>', 'add a request header; may be repeated', repeated(header))
    .option('--repeat <n>', 'download this many times, on a new connection each', integer(1, 1_000_000), 1)
    .option('--session <file>', 'keep TLS sessions in this file, and resume them')
    .option('--early-data', 'send the request with the first flight (0-RTT); needs --session or --repeat')
    .option('--json', 'print timings and statistics; without -o, the body is discarded')
    .option('--connect-timeout <seconds>', 'how long the handshake may take (default: 10)', seconds)
    .action(async (urls: URL[], flags: GetFlags) => {
      const { runGet } = await import('./get.ts');
      await runGet(urls, flags);
    });
  addIdentityFlags(command, 'a certificate and its chain, for a server that asks');
  addCurlFlags(command);
  addNetworkFlags(command);
}

function addCurlFlags(command: Command): void {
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

function httpsUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== 'https:') throw new InvalidArgumentError('Expected a URL that starts with https://.');
  if (url.username || url.password) {
    throw new InvalidArgumentError('Give credentials with --header "authorization: ...", not in the URL.');
  }
  return url;
}

/** The value becomes its UTF-8 bytes, one to a character, which is how a field is sent. */
function header(text: string): [name: string, value: string] {
  const [, name, value] = /^([^\s:]+):[ \t]*(.*?)[ \t]*$/.exec(Buffer.from(text).toString('latin1')) ?? [];
  if (!name) throw new InvalidArgumentError('Expected "name: value".');
  return [name.toLowerCase(), value];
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
