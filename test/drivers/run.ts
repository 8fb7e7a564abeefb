/** `npm run test:drivers`: boots one guest after another, and runs the tests or a command in each. */
import { execFileSync } from 'node:child_process';
import { Command } from 'commander';
import { REPORT, runInGuest } from './guest/boot.ts';
import { findKernel, KERNELS } from './guest/kernels.ts';
import { countOf, formatTable, testsOf } from './table.ts';

const EVERYTHING = ['.guest.ts', 'test/socket/xdp/sharing.test.ts', 'test/filter/xdp.test.ts'];
const SHORT = {
  kernel: ['6.1'],
  files: ['capabilities.guest.ts', 'modes.guest.ts', 'stacked.guest.ts'],
  name: 'documented capabilities|virtio-net, 1 queue, native|bond on veth',
};
const KERNEL_FAULT = /BUG:|Oops|Kernel panic|WARNING:.*CPU/;

const program = new Command('npm run test:drivers --')
  .argument('[files...]', 'test files, or parts of their names')
  .option(
    '-k, --kernel <name...>',
    `${Object.keys(KERNELS).join(', ')} or an image's path (default: all three)`,
  )
  .option('-t, --name <pattern>', 'only the tests whose full name matches')
  .option('-c, --command <text>', 'run this in bash, in place of the tests')
  .option('--qemu <path>', 'a qemu-system-x86_64 to use in place of the fetched one')
  .option('--short', 'the one short guest that CI runs')
  .option('--limit <seconds>', 'end a guest after this long', '1800')
  .parse();
const options = {
  kernel: Object.keys(KERNELS),
  files: EVERYTHING,
  ...(program.opts().short && SHORT),
  ...program.opts(),
};
const limitSeconds = Number(options.limit);
if (!(limitSeconds > 0)) program.error(`--limit must be a number of seconds, not ${options.limit}.`);

const files = program.args.length > 0 ? program.args : options.files;
const vitest = (verb: string) => [
  'node_modules/vitest/vitest.mjs',
  verb,
  '--config=test/drivers/vitest.config.ts',
  ...files,
];

function commandLine(): string[] {
  if (options.command) return ['bash', '-c', options.command];
  return [
    ...[process.execPath, ...vitest('run')],
    ...['--reporter=verbose', '--hideSkippedTests', '--reporter=json', `--outputFile=${REPORT}`],
    ...(options.name ? [`--testNamePattern=${options.name}`] : []),
  ];
}

async function main(): Promise<void> {
  // Listing the tests runs none, and fills vitest's cache of transformed modules.
  if (!options.command)
    execFileSync(process.execPath, vitest('list'), { stdio: ['ignore', 'ignore', 'inherit'] });
  const results = new Map();
  for (const kernel of options.kernel.map(findKernel)) {
    console.log(`\nLinux ${kernel.release}`);
    const job = { kernel, qemu: options.qemu, command: commandLine(), limitSeconds };
    const { code, report, kernelLog } = await runInGuest(job);
    const tests = testsOf(report);
    results.set(kernel.release, tests);
    if (code === undefined || KERNEL_FAULT.test(kernelLog)) {
      const what = code === undefined ? 'crashed or ran out of time' : 'had a fault in its kernel';
      console.error(`${kernelLog}\nThe guest ${what}. Its kernel's log is above.`);
      process.exitCode = 1;
    } else if (code !== 0) {
      process.exitCode = code;
    } else if (!options.command && countOf(tests, 'passed') === 0) {
      console.error('No test ran.');
      process.exitCode = 1;
    }
  }
  if (options.command) return;
  const all = [...results.values()].flat();
  console.log(
    `\n${formatTable(results)}\n\ndrivers: ${countOf(all, 'passed')} passed, ${countOf(all, 'failed')} failed`,
  );
}

await main().catch((error: Error) => program.error(`test:drivers: ${error.message}`));
