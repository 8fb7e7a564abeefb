/** Moves an interface's receive work to one core, and measures what share of that core it takes. */
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { unavailable } from '../errors.ts';
import { sum } from '../results/statistics.ts';
import { cpuMsOf, TICK_MS } from './usage.ts';

export interface InterruptTime {
  readonly elapsedMs: number;
  readonly hardMs: number;
  readonly softMs: number;
}

/** Columns of a core's line in /proc/stat. */
const IRQ = 6;
const SOFTIRQ = 7;

function entriesOf(folder: string): string[] {
  return existsSync(folder) ? readdirSync(folder) : [];
}

/** The kernel's form: words of 32 bits in hexadecimal, the highest first. */
export function coreMask(core: number): string {
  return (2 ** (core % 32)).toString(16) + ',00000000'.repeat(Math.floor(core / 32));
}

function napiThreadsOf(iface: string): number[] {
  return entriesOf('/proc')
    .filter((pid) => {
      try {
        return readFileSync(`/proc/${pid}/comm`, 'utf8').startsWith(`napi/${iface}-`);
      } catch {
        return false;
      }
    })
    .map(Number);
}

export class Steering {
  readonly #iface: string;
  readonly #originals = new Map<string, string>();
  #threads: number[] = [];
  #core = 0;

  constructor(iface: string) {
    this.#iface = iface;
  }

  /** Returns the means that was used. Call it once any XDP program is attached. */
  steer(core: number): string {
    this.#core = core;
    const device = `/sys/class/net/${this.#iface}`;
    const affinities = entriesOf(`${device}/device/msi_irqs`)
      .map((irq) => `/proc/irq/${irq}/smp_affinity_list`)
      .filter(existsSync);
    for (const file of affinities) this.#write(file, String(core));
    if (affinities.length > 0) return 'IRQ affinity';
    if (this.#pinPolling(device)) return 'threaded NAPI';
    for (const queue of entriesOf(`${device}/queues`).filter((name) => name.startsWith('rx-'))) {
      this.#write(`${device}/queues/${queue}/rps_cpus`, coreMask(core));
    }
    return 'RPS';
  }

  /** Totals so far, for the core that was steered to. A NAPI thread does a soft interrupt's work. */
  time(): InterruptTime {
    const line = new RegExp(`^cpu${this.#core} .*`, 'm').exec(readFileSync('/proc/stat', 'utf8'))![0];
    const ticks = line.split(' ').map(Number);
    return {
      elapsedMs: performance.now(),
      hardMs: ticks[IRQ] * TICK_MS,
      softMs: ticks[SOFTIRQ] * TICK_MS + sum(this.#threads.map(cpuMsOf)),
    };
  }

  restore(): void {
    for (const [file, value] of this.#originals) {
      // With its XDP program gone, a veth has nothing to poll and refuses the write.
      try {
        writeFileSync(file, value);
      } catch (error) {
        if ((error as NodeJS.ErrnoException).errno !== -constants.errno.EOPNOTSUPP) throw error;
      }
    }
    this.#originals.clear();
    this.#threads = [];
  }

  /** veth has no interrupts. It polls only in native XDP mode or with GRO, where RPS would come too late. */
  #pinPolling(device: string): boolean {
    const others = napiThreadsOf(this.#iface);
    try {
      this.#write(`${device}/threaded`, '1');
    } catch {
      return false;
    }
    this.#threads = napiThreadsOf(this.#iface).filter((pid) => !others.includes(pid));
    if (this.#threads.length === 0) throw unavailable(`the NAPI threads of ${this.#iface} are out of sight`);
    for (const pid of this.#threads) execFileSync('taskset', ['-pc', String(this.#core), String(pid)]);
    return true;
  }

  #write(file: string, value: string): void {
    const original = this.#originals.get(file) ?? readFileSync(file, 'utf8');
    writeFileSync(file, value);
    this.#originals.set(file, original);
  }
}
