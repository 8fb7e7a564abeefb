/** The flags of `bench`. The benchmarks themselves are in bench/, and are loaded only when they run. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { BenchFlags } from '../../bench/selection.ts';
import { GIB, parseSize } from '../../bench/results/sizes.ts';
import { integer } from './flags/arguments.ts';

const SUITES = ['quick', 'thesis', 'peers', 'targets', 'scale', 'links', 'workers', 'race'];

function size(text: string): number {
  const bytes = parseSize(text);
  if (bytes >= 1024 && bytes <= 1024 * GIB) return bytes;
  throw new InvalidArgumentError('Expected a size from 1K to 1024G, such as 256M.');
}

function names(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(',')];
}

function cores(text: string): BenchFlags['cores'] {
  const match = /^(\d+),(\d+)$/.exec(text);
  if (match) return { server: Number(match[1]), client: Number(match[2]) };
  throw new InvalidArgumentError("Expected the server's core and the client's, such as 2,3.");
}

export function addBenchCommand(program: Command): void {
  program
    .command('bench')
    .description('measure what each part of the network stack costs an HTTP/3 download')
    .addOption(new Option('--suite <name>', 'what to run (default: quick)').choices(SUITES))
    .addOption(
      new Option('--experiment <names>', 'run only these; see --list').argParser(names).conflicts('config'),
    )
    .option('--config <server[:client],...>', 'download with these configurations only', names)
    .option('--profile', 'with --config: also measure CPU by category, with perf')
    .option('--size <size>', "of each download (default: the suite's)", size)
    .option('--runs <n>', "of each configuration (default: the suite's)", integer(1, 1000))
    .addOption(
      new Option('--offloads <state>', "of the link (default: the suite's)").choices(['on', 'off', 'both']),
    )
    .option('--cores <server,client>', 'where to pin the two ends (default: the last two cores)', cores)
    .option('--lsquic <folder>', "where lsquic's http_server and http_client are")
    .option('--msquic <path>', "msquic's secnetperf, or the folder that it is in")
    .option('--out <folder>', 'where to write (default: a new folder in bench-results)')
    .option('--from <folder>', 'measure nothing, and draw the report of these results again')
    .option('--list', 'name the suites and their experiments')
    .optionsGroup('On two hosts:')
    .option('--server-via <command>', 'runs ringstack there as root, such as "ssh root@one ringstack"')
    .option('--server-iface <name>', 'its interface under test')
    .option('--client-via <command>', 'the same for the client')
    .option('--client-iface <name>', 'its interface under test')
    .action(async (flags: BenchFlags) => {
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
