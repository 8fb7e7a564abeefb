/**
 * The runner's hands on one host, be it a namespace or a machine behind ssh. The agent owns every process and
 * setting there, and undoes them all when its input closes, so even a runner that is killed leaves none.
 */
import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createReadStream, existsSync, mkdirSync, mkdtempSync, rmSync, statSync } from 'node:fs';
import { truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { finished } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { activeOffloads } from '../../src/linux/ethtool.ts';
import { getInterface } from '../../src/linux/interfaces.ts';
import { unavailable } from '../errors.ts';
import { endedError, type Ending, endingOf, printed } from '../lab/child.ts';
import { answerCalls, type Call, callerOf } from '../lab/rpc.ts';
import { ownCommand } from '../lab/own-command.ts';
import type { Shares } from './categories.ts';
import { bootId, describeMachine, isInstalled, type Machine } from './machine.ts';
import { type Features, Offloads } from './offloads.ts';
import { Profiler, profilingFlags, symbolFileOf } from './profiler.ts';
import { enlargeBuffers, udpSocketsOf } from './socket-buffers.ts';
import { type InterruptTime, Steering } from './steering.ts';
import { type Trace, Tracer } from './trace.ts';
import { cpuMsOf, endedChildrenCpuMs, type LinkCounters, linkCounters, peakBytesOf } from './usage.ts';

export interface ProcessUsage {
  readonly cpuMs: number;
  readonly peakBytes?: number;
}

export interface Finished extends Ending, ProcessUsage {
  readonly elapsedMs: number;
  readonly buffersEnlarged: boolean;
}

interface Running {
  readonly child: ChildProcess;
  readonly ending: Promise<Ending>;
  /** It leads a process group, so that what it starts ends with it. */
  readonly isPeer: boolean;
  call?: Call;
}

const SOCKET_POLL_MS = 4;
const MEMORY_POLL_MS = 100;
const START_LIMIT_MS = 30_000;

function killGroup({ pid }: ChildProcess): void {
  try {
    process.kill(-pid!, 'SIGKILL');
  } catch {
    // Nothing is left of it.
  }
}

function inTimeToStart<T>(starting: Promise<T>, lack: string): Promise<T> {
  const late = sleep(START_LIMIT_MS).then(() =>
    Promise.reject(new Error(`in ${START_LIMIT_MS / 1000} s, ${lack}`)),
  );
  return Promise.race([starting, late]);
}

export class Agent {
  readonly #folder = mkdtempSync(join(tmpdir(), 'ringstack-bench-'));
  readonly #running = new Map<number, Running>();
  readonly #symbolFiles: string[] = [];
  readonly #profiler = new Profiler(join(this.#folder, 'perf.data'));
  #iface = '';
  #originalMtu: number | undefined;
  #offloads: Offloads | undefined;
  #steering: Steering | undefined;
  #tracer: Tracer | undefined;

  constructor() {
    mkdirSync(join(this.#folder, 'www'));
    process.on('exit', () => {
      try {
        this.#undoRun();
        this.#offloads?.restore();
      } finally {
        rmSync(this.#folder, { recursive: true, force: true, maxRetries: 3 });
      }
    });
  }

  open(iface: string): { machine: Machine; bootId: string; folder: string; ringstack: string[] } {
    if (!isInstalled('taskset'))
      throw new Error('taskset is missing (on Debian: apt-get install util-linux)');
    this.#iface = iface;
    this.#offloads = new Offloads(iface);
    this.#steering = new Steering(iface);
    return {
      machine: describeMachine(iface),
      bootId: bootId(),
      folder: this.#folder,
      ringstack: ownCommand(),
    };
  }

  /** Ends every process of the last run. */
  async reset(): Promise<void> {
    const endings = [...this.#running.values()].map(({ ending }) => ending);
    this.#undoRun();
    await Promise.all(endings);
  }

  isInstalled(program: string): boolean {
    return isInstalled(program);
  }

  setOffloads(features: Features): void {
    this.#offloads!.set(features);
  }

  /** Until the next reset. */
  setMtu(mtu: number): void {
    this.#originalMtu ??= getInterface(this.#iface).mtu;
    const { status, stderr } = spawnSync('ip', ['link', 'set', this.#iface, 'mtu', String(mtu)]);
    if (status !== 0)
      throw unavailable(`${this.#iface} cannot have an MTU of ${mtu}: ${String(stderr).trim()}`);
  }

  hasOffload(name: string): boolean {
    return activeOffloads(this.#iface).has(name);
  }

  steerInterrupts(core: number): string {
    return this.#steering!.steer(core);
  }

  interruptTime(): InterruptTime {
    return this.#steering!.time();
  }

  linkCounters(): LinkCounters {
    return linkCounters(this.#iface);
  }

  async freePort(): Promise<number> {
    const socket = createSocket('udp4').bind(0);
    await once(socket, 'listening');
    const { port } = socket.address();
    socket.close();
    return port;
  }

  /** Returns the file's path. */
  writeFile(name: string, text: string): string {
    writeFileSync(join(this.#folder, name), text);
    return join(this.#folder, name);
  }

  /** A body for peers that serve files. It is sparse, and read once, so it is in memory and not on disk. */
  async provideBody(size: number): Promise<void> {
    const file = join(this.#folder, `www/file-${size}`);
    if (existsSync(file)) return;
    writeFileSync(file, '');
    truncateSync(file, size);
    await finished(createReadStream(file, { highWaterMark: 1 << 20 }).resume());
  }

  /** Removes a file that a peer has downloaded, and returns its size. */
  takeDownload(name: string): number {
    const file = join(this.#folder, name);
    const size = statSync(file, { throwIfNoEntry: false })?.size ?? 0;
    rmSync(file, { force: true });
    return size;
  }

  /** Returns its process ID. */
  startWorker(cores: readonly number[], profiled: boolean): number {
    const flags = ['--expose-gc', ...(profiled ? profilingFlags(join(this.#folder, 'v8.log')) : [])];
    const [pid, running] = this.#start(cores, [...ownCommand(flags), 'bench-worker']);
    const ended = running.ending.then((ending) => endedError('a ringstack process', ending));
    running.call = callerOf(running.child, ended);
    if (profiled) this.#symbolFiles.push(symbolFileOf(pid));
    return pid;
  }

  /** Lets the process's main thread run ahead of all ordinary ones. False without the right to, which root has. */
  makeUrgent(pid: number): boolean {
    return spawnSync('chrt', ['--fifo', '--pid', '1', String(pid)]).status === 0;
  }

  callWorker(pid: number, method: string, args: unknown[]): Promise<unknown> {
    return this.#running.get(pid)!.call!(method, args);
  }

  /** Resolves once the server has printed `greeting`, if it has one, and has bound its port. */
  async startPeer(
    core: number,
    command: string[],
    greeting = '',
  ): Promise<{ pid: number; buffersEnlarged: boolean }> {
    const [pid] = await this.startServer(core, command, greeting);
    const { ending } = this.#running.get(pid)!;
    const lack = `${basename(command[0])} itself bound no UDP socket (a script must exec its program)`;
    const buffersEnlarged = await inTimeToStart(this.#enlargeOnceBound(pid, ending), lack);
    if (buffersEnlarged === undefined) throw endedError(basename(command[0]), await ending);
    return { pid, buffersEnlarged };
  }

  /** Resolves to its process ID and its words once it has printed `greeting`. Its sockets are left as they are. */
  async startServer(core: number, command: string[], greeting: string): Promise<[pid: number, said: string]> {
    const [pid, { child, ending }] = this.#start([core], command, true);
    const lack = `${basename(command[0])} did not print "${greeting}"`;
    const said = await inTimeToStart(Promise.race([ending, printed(child, greeting)]), lack);
    if (typeof said !== 'string') throw endedError(basename(command[0]), said);
    return [pid, said];
  }

  peerUsage(pid: number): ProcessUsage {
    return { cpuMs: cpuMsOf(pid), peakBytes: peakBytesOf(pid) };
  }

  /** Runs a client to its end. */
  async runPeer(core: number, command: string[], enlarge = true): Promise<Finished> {
    const cpuBefore = endedChildrenCpuMs();
    const [pid, { ending }] = this.#start([core], command, true);
    const startedAt = performance.now();
    const enlarging = enlarge ? this.#enlargeOnceBound(pid, ending) : undefined;
    let peakBytes: number | undefined;
    const watch = setInterval(() => (peakBytes = peakBytesOf(pid) ?? peakBytes), MEMORY_POLL_MS);
    const ended = await ending;
    const elapsedMs = performance.now() - startedAt;
    clearInterval(watch);
    const cpuMs = endedChildrenCpuMs() - cpuBefore;
    return { ...ended, elapsedMs, cpuMs, peakBytes, buffersEnlarged: (await enlarging) ?? false };
  }

  startProfile(pid: number): Promise<void> {
    return this.#profiler.start(pid);
  }

  stopProfile(): Promise<void> {
    return this.#profiler.stop();
  }

  readProfile(): Promise<Shares> {
    return this.#profiler.read();
  }

  /** The processes that start from now until the next reset write qlog. */
  startTrace(): void {
    this.#tracer = new Tracer(join(this.#folder, 'qlog'));
  }

  async finishTrace(): Promise<Trace> {
    const running = [...this.#running.values()];
    for (const { child } of running) child.kill('SIGTERM');
    await Promise.all(running.map(({ ending }) => ending));
    return this.#tracer!.read();
  }

  #start(cores: readonly number[], command: string[], isPeer = false): [number, Running] {
    const options = isPeer ? { env: this.#peerEnvironment(), detached: true } : {};
    const child = spawn('taskset', ['-c', cores.join(), ...command], options);
    const running = { child, ending: endingOf(child), isPeer };
    if (isPeer) child.once('exit', () => killGroup(child));
    this.#running.set(child.pid!, running);
    return [child.pid!, running];
  }

  /** Whatever a peer writes goes into our folder. */
  #peerEnvironment(): NodeJS.ProcessEnv {
    const folder = this.#folder;
    const folders = { TMPDIR: folder, HOME: folder, XDG_CONFIG_HOME: folder, XDG_DATA_HOME: folder };
    // Node 20 would read these certificates before it runs anything, which takes longer than its own start.
    return { ...process.env, ...folders, NODE_EXTRA_CA_CERTS: undefined };
  }

  /** Undefined if the process ends first. */
  async #enlargeOnceBound(pid: number, ending: Promise<Ending>): Promise<boolean | undefined> {
    while (!(await Promise.race([ending, sleep(SOCKET_POLL_MS)]))) {
      const sockets = udpSocketsOf(pid);
      if (sockets.length > 0) return sockets.every((fd) => enlargeBuffers(pid, fd));
    }
    return undefined;
  }

  #undoRun(): void {
    try {
      // First, while the program that a veth polls for is still attached.
      this.#steering?.restore();
    } finally {
      this.#profiler.abandon();
      for (const { child, isPeer } of this.#running.values()) {
        // False once it has ended, when its ID may be another's.
        if (child.kill('SIGKILL') && isPeer) killGroup(child);
      }
      this.#running.clear();
      this.#tracer?.close();
      this.#tracer = undefined;
      for (const file of this.#symbolFiles.splice(0)) rmSync(file, { force: true });
      if (this.#originalMtu) this.setMtu(this.#originalMtu);
      this.#originalMtu = undefined;
    }
  }
}

export function runAgent(): void {
  answerCalls(new Agent());
}
