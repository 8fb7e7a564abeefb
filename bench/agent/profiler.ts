/** Samples one process with perf, kernel frames included. */
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { unavailable } from '../errors.ts';
import { endedError, type Ending, endingOf } from '../lab/child.ts';
import { type Shares, sharesOf, stacksIn } from './categories.ts';
import { isInstalled } from './machine.ts';

/** V8 then names its generated code for perf, interpreted functions too. It insists on writing a log as well. */
export function profilingFlags(log: string): string[] {
  return [
    '--perf-basic-prof',
    '--interpreted-frames-native-stack',
    '--no-logfile-per-isolate',
    `--logfile=${log}`,
  ];
}

/** The study's rate: a prime, so that sampling does not fall in step with a timer. */
const SAMPLES_PER_SECOND = 1997;

/** Where V8 writes those names and perf looks for them, whatever TMPDIR is. */
export function symbolFileOf(pid: number): string {
  return `/tmp/perf-${pid}.map`;
}

export class Profiler {
  readonly #file: string;
  #perf: ChildProcess | undefined;
  #ending: Promise<Ending> | undefined;

  constructor(file: string) {
    this.#file = file;
  }

  /** Resolves once sampling has begun. perf counts cycles, or cpu-clock where there are no counters. */
  async start(pid: number): Promise<void> {
    if (!isInstalled('perf'))
      throw unavailable('perf is not installed (on Debian: apt-get install linux-perf)');
    if (process.getuid?.() !== 0) throw unavailable("perf needs root to see the kernel's frames");
    const sampling = ['-g', '-F', String(SAMPLES_PER_SECOND), '-p', String(pid), '-o', this.#file];
    const control = [
      '--delay=-1',
      '--control=fd:3,3',
      '--no-buildid',
      '--no-buildid-cache',
      '--no-bpf-event',
    ];
    const perf = spawn('perf', ['record', ...sampling, ...control], {
      stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
    });
    this.#perf = perf;
    this.#ending = endingOf(perf);
    const channel = (perf.stdio[3] as Duplex).on('error', () => {});
    channel.write('enable\n');
    const acknowledged = once(channel, 'data').then(
      () => undefined,
      () => this.#ending,
    );
    const ending = await Promise.race([acknowledged, this.#ending]);
    if (ending) throw unavailable(endedError('perf', ending).message);
  }

  async stop(): Promise<void> {
    this.#perf!.kill('SIGINT');
    await this.#ending;
  }

  async read(): Promise<Shares> {
    const perf = spawn('perf', ['script', '-i', this.#file, '-F', 'ip,sym,dso', '--no-inline']);
    this.#perf = perf;
    const ending = endingOf(perf);
    const shares = await sharesOf(stacksIn(createInterface({ input: perf.stdout })));
    if ((await ending).status !== 0) throw endedError('perf script', await ending);
    return shares;
  }

  abandon(): void {
    this.#perf?.kill('SIGKILL');
  }
}
