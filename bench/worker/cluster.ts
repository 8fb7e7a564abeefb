/** A server of several workers, and a client that keeps them all busy. */
import {
  type ClientOptions,
  connect,
  generatedFiles,
  type Http3Client,
  type ServeOptions,
} from '../../src/http/index.ts';
import { serve } from '../../src/workers/serve.ts';
import { startWorkers, type Workers } from '../../src/workers/start.ts';
import { repeat } from './load.ts';
import { request } from './request.ts';

export const BURNING_PATH = '/burn';
const BURN_US = 1000;
const OPTIONS_VARIABLE = 'RINGSTACK_BENCH_SERVER';

export class Cluster {
  readonly stats: Workers['stats'];

  private constructor(workers: Workers) {
    this.stats = () => workers.stats();
  }

  /** The workers run this same command, and find their options in the environment. */
  static async start(count: number, options: ServeOptions): Promise<Cluster> {
    process.env[OPTIONS_VARIABLE] = JSON.stringify(options);
    return new Cluster(await startWorkers({ count, signals: [] }));
  }
}

/** By CPU time: on the wall's clock, two workers on one core would seem to work at once. */
function burn(): void {
  const start = process.cpuUsage();
  for (let used = 0; used < BURN_US;) {
    const { user, system } = process.cpuUsage(start);
    used = user + system;
  }
}

export async function serveInCluster(): Promise<void> {
  const files = generatedFiles();
  await serve({
    ...(JSON.parse(process.env[OPTIONS_VARIABLE]!) as ServeOptions),
    onRequest(stream) {
      if (stream.path !== BURNING_PATH) return files(stream);
      burn();
      stream.end();
    },
  });
}

export class Connections {
  readonly #origin: string;
  readonly #options: ClientOptions;
  readonly #clients: Http3Client[] = [];

  /** The certificate goes unchecked, to leave the cores to the server. */
  constructor(origin: string, options: ClientOptions) {
    this.#origin = origin;
    this.#options = { ...options, socket: undefined, ca: undefined, insecure: true };
  }

  open(count: number): Promise<void> {
    return repeat(count, async () => void this.#clients.push(await connect(this.#origin, this.#options)));
  }

  /** The connections take turns. */
  request(path: string, count: number): Promise<void> {
    const url = new URL(path, this.#origin);
    return repeat(count, async (index) => {
      await request(this.#clients[index % this.#clients.length], { path: url.pathname });
    });
  }
}
