/** Starts the two ends of a run, ours or other people's, behind one interface. */
import { join } from 'node:path';
import type { Finished } from '../agent/agent.ts';
import type { Configuration } from '../experiments/configurations.ts';
import { unavailable } from '../errors.ts';
import type { Outcome, Trial } from '../experiments/experiment.ts';
import { endedError } from '../lab/child.ts';
import type { Remote } from '../lab/rpc.ts';
import { type Role, ROLES, SERVER_NAME, startWorker, type Testbed } from '../lab/testbed.ts';
import type { ServerAddress, Transfer, Usage, Worker } from '../worker/worker.ts';
import { GetCommand, startServeCommand } from './commands.ts';
import * as peers from './peers.ts';

export interface End {
  readonly used: string;
  /** Only ringstack's ends have these. */
  readonly worker?: Remote<Worker>;
  readonly pid?: number;
  usage(): Promise<Usage>;
}

export interface ClientEnd extends End {
  download(size: number): Promise<Transfer>;
}

export interface Ends {
  readonly server: End;
  readonly client: ClientEnd;
  readonly at: ServerAddress;
}

/** Rules out, with the cause, what would otherwise fail obscurely or hang. */
export async function checkAvailable(bed: Testbed, trial: Trial): Promise<void> {
  for (const role of ROLES) {
    const { program, options, features } = trial[role];
    if (program !== 'ringstack' && program !== 'command') await peers.programOf(bed, role, trial[role]);
    if (bed.kind !== 'loopback') continue;
    if (options.backend === 'xdp') throw unavailable('AF_XDP needs root');
    if (Object.keys(features).length > 0) throw unavailable('changing offloads needs root');
  }
}

export async function serverAddress({ server }: Testbed): Promise<ServerAddress> {
  return { address: server.machine.address, port: await server.agent.freePort() };
}

/** The configuration's options, on the interface under test. */
export function optionsAt(bed: Testbed, role: Role, { options }: Configuration): Configuration['options'] {
  return options.backend === 'xdp' ? { ...options, iface: bed[role].machine.iface } : options;
}

/** `sizes` are those of the bodies that will be asked for. With `via`, the client sends there instead. */
export async function startEnds(
  bed: Testbed,
  pair: Pick<Trial, Role>,
  sizes: readonly number[],
  profiled = false,
  via?: ServerAddress,
): Promise<Ends> {
  const at = await serverAddress(bed);
  const starting = [
    startServer(bed, pair.server, at, sizes, profiled),
    startClient(bed, pair.client, via ?? at, profiled),
  ] as const;
  // Both are waited for, so that neither starts a process after the runner has cleaned up.
  await Promise.allSettled(starting);
  const [server, client] = await Promise.all(starting);
  return { server, client, at };
}

export function usedBy({ server, client }: Record<Role, End>): Outcome['used'] {
  return { server: server.used, client: client.used };
}

function peerUsed({ program }: Configuration, buffersEnlarged: boolean): string {
  return `${program}, ${buffersEnlarged ? 'large' : 'its own'} socket buffers`;
}

async function startServer(
  bed: Testbed,
  server: Configuration,
  at: ServerAddress,
  sizes: readonly number[],
  profiled: boolean,
): Promise<End> {
  const { agent, core, folder } = bed.server;
  if (server.program === 'ringstack') {
    if (server.options.file) for (const size of sizes) await agent.provideBody(size);
    const [worker, pid] = await startWorker(bed.server, profiled);
    const used = await worker.serve(
      optionsAt(bed, 'server', server),
      at,
      bed.credentials,
      join(folder, 'www'),
    );
    return { used, worker, pid, usage: worker.usage };
  }
  if (server.program === 'command') {
    const pid = await startServeCommand(bed, server, at);
    return { used: `ringstack serve, ${server.options.backend}`, usage: () => agent.peerUsage(pid) };
  }
  const { pid, buffersEnlarged } = await agent.startPeer(
    core,
    await peers.peerServerCommand(bed, server, at, sizes),
    server.program === 'msquic' ? peers.MSQUIC_GREETING : '',
  );
  return { used: peerUsed(server, buffersEnlarged), usage: () => agent.peerUsage(pid) };
}

async function startClient(
  bed: Testbed,
  client: Configuration,
  at: ServerAddress,
  profiled: boolean,
): Promise<ClientEnd> {
  if (client.program === 'command') return new GetCommand(bed, client, at);
  if (client.program !== 'ringstack') return new PeerClient(bed, client, at);
  const [worker, pid] = await startWorker(bed.client, profiled);
  const trust = { ca: bed.credentials.cert, servername: SERVER_NAME };
  const used = await worker.prepareClient(optionsAt(bed, 'client', client), at, trust);
  return { used, worker, pid, usage: worker.usage, download: (size) => worker.download(size) };
}

/** A program that is run once for each download. */
export class PeerClient implements ClientEnd {
  used = '';
  readonly #bed: Testbed;
  readonly #peer: Configuration;
  readonly #at: ServerAddress;
  #usage: Usage = { cpuMs: 0 };
  /** gtlsclient's first download, a warm-up, goes to a file and is counted exactly. */
  #hasSaved = false;

  constructor(bed: Testbed, peer: Configuration, at: ServerAddress) {
    this.#bed = bed;
    this.#peer = peer;
    this.#at = at;
  }

  usage(): Promise<Usage> {
    return Promise.resolve(this.#usage);
  }

  async download(size: number): Promise<Transfer> {
    if (this.#peer.program === 'lsquic') {
      const program = await peers.programOf(this.#bed, 'client', this.#peer);
      const { stdout } = await this.#run([program, ...peers.lsquicClientFlags(this.#peer, this.#at, size)]);
      return peers.readLsquicStatistics(stdout, size);
    }
    if (this.#peer.program === 'msquic') {
      const program = await peers.programOf(this.#bed, 'client', this.#peer);
      const flags = peers.msquicClientFlags(this.#peer, this.#at, size, this.#bed.client.core);
      return peers.readMsquicResult((await this.#run([program, ...flags])).stdout);
    }
    if (this.#hasSaved) return { bytes: size, totalMs: await this.request(size, 1) };
    this.#hasSaved = true;
    const { agent, folder } = this.#bed.client;
    const totalMs = await this.request(size, 1, [`--download=${folder}`]);
    return { bytes: await agent.takeDownload(`file-${size}`), totalMs };
  }

  /**
   * Runs gtlsclient, and returns the time from its start to its exit. It reports no byte count unless it
   * writes a file, which would slow it, and exits with 0 after most failures. So a run counts if it printed
   * no complaint and the interface received at least the bodies' bytes.
   */
  async request(size: number, count: number, flags: string[] = []): Promise<number> {
    const { agent } = this.#bed.client;
    const before = await agent.linkCounters();
    const finished = await this.#run(
      peers.gtlsclientCommand(this.#peer, this.#at, size, [`--nstreams=${count}`, ...flags]),
    );
    if (finished.stderr.trim() !== '') throw endedError('gtlsclient', finished);
    const received = (await agent.linkCounters()).bytesReceived - before.bytesReceived;
    if (received < size * count)
      throw new Error(`gtlsclient received at most ${received} of ${size * count} bytes`);
    return finished.elapsedMs;
  }

  async #run(command: string[]): Promise<Finished> {
    const { agent, core } = this.#bed.client;
    const finished = await agent.runPeer(core, command);
    if (finished.status !== 0) throw endedError(command[0], finished);
    this.used = peerUsed(this.#peer, finished.buffersEnlarged);
    this.#usage = { cpuMs: this.#usage.cpuMs + finished.cpuMs, peakBytes: finished.peakBytes };
    return finished;
  }
}
