/** Two workers against one. */
import { startWorker, SERVER_NAME } from '../lab/testbed.ts';
import { MB, pairOf } from '../measure/download.ts';
import { serverAddress } from '../measure/ends.ts';
import type { Metric } from '../results/metrics.ts';
import { scaled } from '../results/sizes.ts';
import { BURNING_PATH } from '../worker/cluster.ts';
import type { Experiment, Trial } from './experiment.ts';

const BUSY_CONNECTIONS = 64;
const DOWNLOADS = 16;
const REQUESTS = 40_000;
const BURNING_REQUESTS = 2000;
const CONNECTIONS = 1000;
const IDLE_TIMEOUT_MS = 600_000;
const COSTS: Metric[] = ['cpuUsPerRequest', 'cpuUsPerHandshake', 'cpuMsPerGb'];

function workersTrial(label: string, count: number): Trial {
  const pair = pairOf('KERN_GSO', 'KERN_GSO');
  const run: Trial['run'] = async (bed, size) => {
    const at = await serverAddress(bed);
    const cores = bed.server.machine.cores.slice(-2);
    const [server] = await startWorker(bed.server, false, cores);
    const [client] = await startWorker(bed.client, false, bed.oneMachine ? cores : undefined);
    const where = { hostname: at.address, port: at.port, idleTimeoutMs: IDLE_TIMEOUT_MS };
    await server.serveWithWorkers(count, { ...pair.server.options, ...bed.credentials, ...where });
    const trust = { ca: bed.credentials.cert, servername: SERVER_NAME };
    const clientUsed = await client.prepareClient(pair.client.options, at, trust);

    /** Warms each worker up as much as a single one, and then gives the milliseconds of CPU that one more pass takes. */
    const cpuMsOf = async (work: () => Promise<unknown>): Promise<number> => {
      for (let pass = 0; pass < count; pass++) await work();
      const before = await server.workersStats();
      await work();
      const after = await server.workersStats();
      return after.cpuUserMs + after.cpuSystemMs - before.cpuUserMs - before.cpuSystemMs;
    };
    const [requests, burning, connections] = [REQUESTS, BURNING_REQUESTS, CONNECTIONS].map((full) =>
      scaled(full, size, 20),
    );
    const bodySize = Math.ceil(size / DOWNLOADS);

    await client.openConnections(BUSY_CONNECTIONS);
    const requestsMs = await cpuMsOf(() => client.request('/file-1K', requests));
    const burningMs = await client.request(BURNING_PATH, burning);
    const idle = await server.workersStats();
    const downloadsMs = await cpuMsOf(() => client.request(`/file-${bodySize}`, DOWNLOADS));
    let before = idle;
    const handshakesMs = await cpuMsOf(async () => {
      before = await server.workersStats();
      await client.openConnections(connections);
    });
    const { workers, backend, mode, crypto } = await server.workersStats();
    const shares = workers.map(({ quic }, index) => quic.accepted - before.workers[index].quic.accepted);
    const workersBytes = idle.workers.reduce((sum, { rssBytes }) => sum + rssBytes, 0);

    const figures = {
      cpuUsPerRequest: (1000 * requestsMs) / requests,
      cpuUsPerHandshake: (1000 * handshakesMs) / connections,
      cpuMsPerGb: (1e9 * downloadsMs) / (DOWNLOADS * bodySize),
      burningPerSecond: (1000 * burning) / burningMs,
      busiestWorkerPercent: (100 * Math.max(...shares)) / shares.reduce((sum, share) => sum + share),
      workerMb: workersBytes / count / MB,
      primaryMb: (idle.rssBytes - workersBytes) / MB,
    };
    return { figures, used: { server: `${backend} ${mode}, ${crypto}`, client: clientUsed } };
  };
  return { ...pair, label, run };
}

export const workers: Experiment = () => {
  const [one, two] = ['1 worker', '2 workers'];
  const ratio = { of: two, against: one };
  return {
    title: 'Workers',
    about:
      "The server may use two cores, and on one machine the client shares them. CPU time includes the primary's. " +
      `Requests for 1 KiB are spread over ${BUSY_CONNECTIONS} connections, and memory is taken after them.`,
    columns: [...COSTS, 'burningPerSecond', 'busiestWorkerPercent', 'workerMb', 'primaryMb'],
    trials: [workersTrial(one, 1), workersTrial(two, 2)],
    comparisons: [
      ...['a request', 'a handshake', 'a gigabyte'].map((what, index) => ({
        what: `CPU for ${what}, two workers against one`,
        metric: COSTS[index],
        ...ratio,
        atMost: 1.1,
      })),
      {
        what: 'responses of 1 ms each, two workers against one',
        metric: 'burningPerSecond',
        ...ratio,
        atLeast: 1.7,
      },
      {
        what: 'connections % on the busier of two workers',
        metric: 'busiestWorkerPercent',
        of: two,
        atMost: 60,
      },
    ],
  };
};
