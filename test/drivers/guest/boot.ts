/** Runs one command in a throwaway guest, which sees this machine's files and no network but its own cables. */
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { shellWord } from '../../../src/cli/doctor/findings.ts';
import { makeInitramfs } from './initramfs.ts';
import type { Kernel } from './kernels.ts';
import { planNics } from './nics.ts';
import { qemu } from './tools.ts';

/** In the guest: the one folder whose files outlive it. */
const EXCHANGE = '/run/exchange';
/** In the guest: what the command writes here is handed back. */
export const REPORT = `${EXCHANGE}/report`;
const PASSED_ON = /^(PATH|HOME|CI|NO_COLOR|RINGSTACK_\w+)$/;

export interface Job {
  readonly kernel: Kernel;
  /** A QEMU to use in place of the fetched one. */
  readonly qemu?: string;
  readonly command: readonly string[];
  readonly limitSeconds: number;
}

export interface Outcome {
  /** Undefined if the guest crashed or ran out of time. */
  readonly code: number | undefined;
  readonly report: string | undefined;
  readonly kernelLog: string;
}

function script({ command }: Job): string {
  const variables = Object.entries(process.env).filter(([name]) => PASSED_ON.test(name));
  const words = ['env', ...variables.map((pair) => pair.join('=')), ...command];
  return `cd ${shellWord(process.cwd())} && ${words.map(shellWord).join(' ')}\necho $? >${EXCHANGE}/code\n`;
}

function machineFlags(folder: string, { image }: Kernel, initramfs: string): string[] {
  const escaped = folder.replaceAll(',', ',,');
  return [
    ...'-M q35 -accel tcg -cpu max -smp 1 -m 3G -nodefaults -display none -no-reboot'.split(' '),
    ...['-kernel', image, '-initrd', initramfs, '-append', 'console=ttyS0 loglevel=5 panic=-1'],
    ...['-serial', `file:${join(folder, 'kernel.log')}`, '-serial', 'stdio'],
    ...['-virtfs', 'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap'],
    ...['-virtfs', `local,path=${escaped}/exchange,mount_tag=exchange,security_model=none`],
  ];
}

/** The command's output goes to stdout as it comes. */
export async function runInGuest(job: Job): Promise<Outcome> {
  const [emulator, ...emulatorFlags] = job.qemu ? [job.qemu] : qemu();
  const nics = planNics((device) => {
    const { error, stdout } = spawnSync(emulator, [...emulatorFlags, '-device', `${device},help`]);
    if (error) throw new Error(`cannot run ${emulator}: ${error.message}`);
    return stdout.includes(`${device} options`);
  });
  const folder = mkdtempSync(join(tmpdir(), 'ringstack-guest-'));
  const read = (name: string) =>
    existsSync(join(folder, name)) ? readFileSync(join(folder, name), 'utf8') : undefined;
  const interrupted = new AbortController();
  const interrupt = () => interrupted.abort();
  process.once('SIGINT', interrupt).once('SIGTERM', interrupt);
  try {
    mkdirSync(join(folder, 'exchange'));
    writeFileSync(join(folder, 'exchange/job'), script(job));
    const flags = machineFlags(folder, job.kernel, makeInitramfs(folder, job.kernel, nics.macTable));
    const isolate = ['--net', ...(process.getuid!() === 0 ? [] : ['--map-root-user'])];
    const cableAndStart = ['sh', '-ec', [...nics.cabling, 'exec nice "$@"'].join('\n'), 'sh'];
    const child = spawn(
      'unshare',
      [...isolate, ...cableAndStart, emulator, ...emulatorFlags, ...flags, ...nics.qemuFlags],
      { stdio: ['ignore', 'pipe', 'pipe'], timeout: job.limitSeconds * 1000, signal: interrupted.signal },
    );
    child.stdout.pipe(process.stdout);
    // QEMU warns of every hub that leads nowhere, which is the point of ours.
    createInterface(child.stderr).on(
      'line',
      (line) => /hub \d+ is not connected/.test(line) || console.error(line),
    );
    await once(child, 'close');
    const code = read('exchange/code');
    return {
      code: code ? Number(code) : undefined,
      report: read('exchange/report'),
      kernelLog: read('kernel.log') ?? '',
    };
  } finally {
    process.off('SIGINT', interrupt).off('SIGTERM', interrupt);
    rmSync(folder, { recursive: true, force: true });
  }
}
