/** Every command, and the flags of `serve` and `bench`. Each one's code is loaded only when it runs. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import { requireNode } from '../common/runtime.ts';
import { parseSize, SIZES } from '../../bench/results/sizes.ts';
import type { BenchFlags } from '../../bench/selection.ts';
import { CIPHERS } from '../common/cipher-names.ts';
import { fileError, warn } from '../common/messages.ts';
import { integer, listenAddress, repeated, workers } from './flags/arguments.ts';
import { congestionFlag, loadCongestion } from './flags/congestion.ts';
import { addBalancerKeyCommand, addFleetFlags } from './flags/fleet.ts';
import { addRequestFlags, addPolicyFlags } from './flags/limits.ts';
import { addIdentityFlags } from './flags/identity.ts';
import { addNetworkFlags, choice } from './flags/network.ts';
import { addGetCommand } from './get/flags.ts';
import { runProgram } from './program.ts';
import type { ServeFlags } from './serve/serve.ts';

const DEFAULT_LISTEN = '127.0.0.1:4433';
const SUITES = 'quick thesis peers targets scale links workers layers race noise';

export const main = (): Promise<void> => runProgram(addCommands);

function addCommands(program: Command): void {
  addServeCommand(program);
  addGetCommand(program);
  addBalancerKeyCommand(program);
  program
    .command('doctor')
    .description('check that this machine can run AF_XDP, without disturbing the link')
    .argument('[iface]', 'the interface to check')
    .action(async (iface?: string) => {
      const { runDoctor } = await import('./doctor/index.ts');
      process.exitCode = runDoctor(iface);
    });
  addBenchCommand(program);

  // `console.log` ignores a failed write. What these commands print is their result.
  program.hook('preAction', (_, command) => {
    if (!['balancer-key', 'doctor', 'bench'].includes(command.name())) return;
    process.stdout.once('error', (error) => {
      warn(fileError('write standard output', error).message);
      process.exitCode ||= 1;
    });
  });
}

function addServeCommand(program: Command): void {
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
    .addOption(
      new Option('--alt-svc-port <n>', 'the UDP port that Alt-Svc names (default: the one in the URL)')
        .argParser(integer(1, 0xffff))
        .implies({ altSvc: true }),
    )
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
    .option('--no-warm-up', 'do not use the first idle moment to compile the code of a download')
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

function addBenchCommand(program: Command): void {
  program
    .command('bench')
    .description('measure what each part of the network stack costs an HTTP/3 download')
    .addOption(choice('--suite <name>', 'what to run (default: quick)', SUITES))
    .addOption(
      new Option('--experiment <names>', 'run only these; see --list').argParser(names).conflicts('config'),
    )
    .option('--config <server[:client],...>', 'download with these configurations only', names)
    .option('--profile', 'with --config: also measure CPU by category, with perf')
    .option('--size <size>', "of each download (default: the suite's)", size)
    .option('--runs <n|auto>', "of each configuration, or until all is settled (default: the suite's)", runs)
    .option(
      '--time-limit <seconds>',
      'with --runs auto: for each experiment (default: 300)',
      integer(1, 10 ** 6),
    )
    .option('--trace', 'also plot window, round trip and losses over time, from one more run of our rows')
    .addOption(choice('--offloads <state>', "of the link (default: the suite's)", 'on off both'))
    .option('--cores <server,client>', 'where to pin the two ends (default: the last two cores)', cores)
    .option('--peer <file>', 'add the stack that this JSON file describes; may be repeated', repeated(String))
    .option('--lsquic <folder>', "where lsquic's http_server and http_client are")
    .option('--msquic <path>', "msquic's secnetperf, or the folder that it is in")
    .option('--out <folder>', 'where to write (default: a new folder in bench-results)')
    .addOption(
      new Option('--from <folder>', 'measure nothing, and draw the report of these results again').conflicts(
        'trace timeLimit peer link mtu cipher congestion sweep'.split(' '),
      ),
    )
    .option('--compare <folders...>', 'measure nothing, and set two folders of results side by side')
    .option('--list', 'name the suites and their experiments')
    .optionsGroup('Your own conditions, for the rows of --config (default: KERN_GSO):')
    .option(
      '--link <settings>',
      'emulate a link: rate=50,rtt=40,queue=40,loss=1,reorder=0.5 (Mbit/s, ms, ms, %, %)',
      once,
    )
    .option('--mtu <bytes>', 'of the link, from 1280 to 9000')
    .option('--cipher <name>', Object.keys(CIPHERS).join(', '))
    .option(
      '--congestion <a,b>',
      'run each row with each of these controllers: bbr, cubic or the path of a module',
      (text, earlier?: string[]) => names(text, earlier).map(congestionFlag),
    )
    .option('--sweep <name=a,b,c>', 'vary a setting of the link, or mtu, cipher, size or batch', once)
    .optionsGroup('On two hosts:')
    .option('--server-via <command>', 'runs ringstack there as root, such as "ssh root@one ringstack"')
    .option('--server-iface <name>', 'its interface under test')
    .option('--client-via <command>', 'the same for the client')
    .option('--client-iface <name>', 'its interface under test')
    .action(async (flags: BenchFlags) => {
      requireNode('bench');
      // A module that cannot be used is refused before anything starts.
      for (const controller of flags.congestion ?? []) await loadCongestion(controller);
      const { runBench } = await import('../../bench/main.ts');
      await runBench(flags);
    });

  // The processes that `bench` starts. They take their orders on standard input.
  program.command('bench-agent', { hidden: true }).action(async () => {
    const { runAgent } = await import('../../bench/agent/agent.ts');
    runAgent();
  });
  program.command('bench-worker', { hidden: true }).action(async () => {
    const { runWorker } = await import('../../bench/worker/worker.ts');
    runWorker();
  });
}

function size(text: string): number {
  const bytes = parseSize(text);
  if (bytes !== undefined) return bytes;
  throw new InvalidArgumentError(`Expected ${SIZES}.`);
}

function runs(text: string): BenchFlags['runs'] {
  return text === 'auto' ? text : integer(1, 1000)(text);
}

function names(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(',')];
}

function once(text: string, earlier?: string): string {
  if (earlier === undefined) return text;
  throw new InvalidArgumentError('It can be given only once.');
}

function cores(text: string): BenchFlags['cores'] {
  const match = /^(\d+),(\d+)$/.exec(text);
  if (match) return { server: Number(match[1]), client: Number(match[2]) };
  throw new InvalidArgumentError("Expected the server's core and the client's, such as 2,3.");
}
