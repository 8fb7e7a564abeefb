/** The arguments and flags of `serve` and `get`. */
import { type Command, Option } from 'commander';
import { header, httpsUrl, integer, listenAddress, repeated, seconds, workers } from './flags/arguments.ts';
import type { GetFlags } from './get/get.ts';
import { addCurlFlags } from './flags/curl.ts';
import { addFleetFlags } from './flags/fleet.ts';
import { addRequestFlags } from './flags/requests.ts';
import { addIdentityFlags } from './flags/identity.ts';
import { addNetworkFlags } from './flags/network.ts';
import { addPolicyFlags } from './flags/policy.ts';
import type { ServeFlags } from './serve/setup.ts';

const DEFAULT_LISTEN = '127.0.0.1:4433';

export function addServeCommand(program: Command): void {
  const command = program
    .command('serve')
    .description('serve a folder, or generated bodies, over HTTP/3')
    .argument('[dir]', 'the folder; without one, /file-<n>[K|M|G] is that many bytes from memory')
    .addOption(
      new Option('--listen <ip:port>', 'where to listen; port 0 takes any free one')
        .argParser(listenAddress)
        .default(listenAddress(DEFAULT_LISTEN), DEFAULT_LISTEN),
    )
    .option('--alt-svc', 'also answer on the TCP port, with an Alt-Svc header that leads browsers to HTTP/3')
    .option('--dotfiles', 'serve names that start with a dot')
    .option('--retry', 'make every client prove its address first')
    .option(
      '--early-data',
      'answer safe requests that a returning client sends with its first flight (0-RTT)',
    )
    .option('--max-connections <n>', 'connections at once', integer(1, 2 ** 31))
    .option('--max-streams <n>', 'requests at once on a connection', integer(1, 2 ** 31))
    .option('--workers <n|auto>', 'serve from this many processes, or one for each core', workers)
    .option(
      '--metrics <ip:port>',
      'serve Prometheus metrics at /metrics, and readiness at /ready',
      listenAddress,
    )
    .option('--stats', 'print statistics as a line of JSON on SIGUSR2, and at the end')
    .action(async (folder: string | undefined, flags: ServeFlags) => {
      const { runServe } = await import('./serve/serve.ts');
      await runServe(folder, flags);
    });
  addRequestFlags(command);
  addIdentityFlags(
    command,
    'the certificate and its chain; repeat it for other names (default: self-signed)',
  );
  command.option('--client-ca <pem>', 'admit only clients with a certificate from these CAs');
  addFleetFlags(command);
  addNetworkFlags(command);
  addPolicyFlags(command);
}

export function addGetCommand(program: Command): void {
  const command = program
    .command('get')
    .description('download over HTTP/3')
    .argument('<url...>', 'fetched in order, and written one after another', repeated(httpsUrl))
    .option('-o, --output <file>', 'replace this file once all has arrived (default: standard output)')
    .addOption(new Option('--discard', 'count the bytes and keep none').conflicts('output'))
    .option('--cacert <pem>', "trust these certificates, in place of Node's roots")
    .addOption(new Option('-k, --insecure', 'accept any certificate').conflicts('cacert'))
    .option('-H, --header <name: value>', 'add a request header; may be repeated', repeated(header))
    .option('--repeat <n>', 'download this many times, on a new connection each', integer(1, 1_000_000), 1)
    .option('--session <file>', 'keep TLS sessions in this file, and resume them')
    .option('--early-data', 'send the request with the first flight (0-RTT); needs --session or --repeat')
    .option('--json', 'print timings and statistics; without -o, the body is discarded')
    .option('--connect-timeout <seconds>', 'how long the handshake may take (default: 10)', seconds)
    .action(async (urls: URL[], flags: GetFlags) => {
      const { runGet } = await import('./get/get.ts');
      await runGet(urls, flags);
    });
  addIdentityFlags(command, 'a certificate and its chain, for a server that asks');
  addCurlFlags(command);
  addNetworkFlags(command);
}
