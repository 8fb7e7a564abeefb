/** Measurements of a server under loads other than one fast download. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Trial } from '../experiments/experiment.ts';
import type { Testbed } from '../lab/testbed.ts';
import { type Figures, figuresOf } from '../results/metrics.ts';
import { scaled } from '../results/sizes.ts';
import { downloadAll, MB, pairOf } from './download.ts';
import { type End, type Ends, type PeerClient, startEnds, usedBy } from './ends.ts';

const SMALL_BODY = 1024;
const RESPONSES = 100_000;
const WARM_UP_PASSES = 3;
const HANDSHAKES = 2000;
const IDLE_MS = 3000;
const SLOW_READ_MS = 20_000;
const WARM_UP_CONNECTIONS = 300;
export const CANCELLED_REQUESTS = 100_000;
/** For the last acknowledgments, and for a closed connection to be forgotten. */
const QUIET_MS = 300;

function loadTrial(
  pair: ReturnType<typeof pairOf>,
  label: string,
  measure: (ends: Ends, size: number) => Promise<Figures>,
): Trial {
  const run: Trial['run'] = async (bed: Testbed, size) => {
    const ends = await startEnds(bed, pair, [SMALL_BODY]);
    const figures = await measure(ends, size);
    return { figures, used: usedBy(ends) };
  };
  return { ...pair, label, run };
}

/** Runs `work`, which returns its duration, and says what each of `count` things cost the two ends. */
async function costEach(
  { server, client }: Ends,
  count: number,
  work: () => Promise<number>,
): Promise<[perSecond: number, Figures]> {
  const cpuOf = async (end: End): Promise<number> => (await end.usage()).cpuMs;
  const before = await Promise.all([cpuOf(server), cpuOf(client)]);
  const elapsedMs = await work();
  const after = await Promise.all([cpuOf(server), cpuOf(client)]);
  const [serverCpuUsEach, clientCpuUsEach] = after.map(
    (cpuMs, end) => (1000 * (cpuMs - before[end])) / count,
  );
  return [(1000 * count) / elapsedMs, { serverCpuUsEach, clientCpuUsEach }];
}

export function responsesTrial(server: string): Trial {
  return loadTrial(pairOf(server, 'NGTCP2'), server, async (ends, size) => {
    const client = ends.client as PeerClient;
    const count = scaled(RESPONSES, size, 100);
    await downloadAll(client, SMALL_BODY);
    for (let pass = 0; pass < WARM_UP_PASSES; pass++) await client.request(SMALL_BODY, Math.ceil(count / 4));
    const [responsesPerSecond, cost] = await costEach(ends, count, () => client.request(SMALL_BODY, count));
    return { responsesPerSecond, ...cost };
  });
}

export function handshakesTrial(server: string): Trial {
  return loadTrial(pairOf(server, 'KERN_GSO'), server, async (ends, size) => {
    const client = ends.client.worker!;
    const count = scaled(HANDSHAKES, size, 10);
    await client.shakeHands(count);
    const [handshakesPerSecond, cost] = await costEach(ends, count, () => client.shakeHands(count));
    return { handshakesPerSecond, ...cost };
  });
}

/** The server's CPU use once a download is over. */
export function idleTrial(name: string): Trial {
  return loadTrial(pairOf(name, name), name, async ({ server, client }, size) => {
    await downloadAll(client, Math.ceil(size / 8));
    const idleMs = scaled(IDLE_MS, size, QUIET_MS);
    // V8 goes on compiling for a while.
    await sleep(idleMs);
    const before = await server.usage();
    await sleep(idleMs);
    return { idleCpuPercent: (100 * ((await server.usage()).cpuMs - before.cpuMs)) / idleMs };
  });
}

export function crowdLabel(name: string, count: number): string {
  return `${name}, ${count.toLocaleString('en')} connections`;
}

/** The warm-up's connections stay open too, so that none of their memory is there to be reused. */
export function crowdTrial(name: string, count: number): Trial {
  return loadTrial(pairOf(name, name), crowdLabel(name, count), async (ends, size) => {
    const [server, client] = [ends.server.worker!, ends.client.worker!];
    await client.gatherCrowd(scaled(WARM_UP_CONNECTIONS, size));
    await sleep(QUIET_MS);
    const before = await server.memory();
    const [perSecond, cost] = await costEach(ends, count, () => client.gatherCrowd(count));
    await sleep(QUIET_MS);
    const after = await server.memory();
    return {
      msPerConnection: 1000 / perSecond,
      ...cost,
      residentKbPerConnection: (after.residentBytes - before.residentBytes) / 1000 / count,
      liveKbPerConnection: (after.liveBytes - before.liveBytes) / 1000 / count,
      serverPeakMb: (await server.usage()).peakBytes! / MB,
    };
  });
}

/** Does a quarter of the work as a warm-up, then all of it, and measures what the second part left behind. */
async function growthOver(ends: Ends, work: (share: number) => Promise<unknown>): Promise<Figures> {
  const workers = [ends.server.worker!, ends.client.worker!];
  const memoryAfter = async (share: number): Promise<{ residentBytes: number; liveBytes: number }[]> => {
    await work(share);
    await sleep(QUIET_MS);
    return Promise.all(workers.map((worker) => worker.memory()));
  };
  const before = await memoryAfter(1 / 4);
  const after = await memoryAfter(1);
  const [server, client] = after.map(({ residentBytes, liveBytes }, end) => ({
    ResidentGrowthMb: (residentBytes - before[end].residentBytes) / MB,
    LiveGrowthMb: (liveBytes - before[end].liveBytes) / MB,
  }));
  return { ...figuresOf('server', server), ...figuresOf('client', client) };
}

export function slowReaderTrial(name: string): Trial {
  return loadTrial(pairOf(name, name), name, async (ends, size) => {
    const milliseconds = scaled(SLOW_READ_MS, size, QUIET_MS);
    let bytes = 0;
    const growth = await growthOver(ends, async (share) => {
      bytes = await ends.client.worker!.readSlowly(share * milliseconds);
    });
    return { ...growth, bytes };
  });
}

export function cancellingTrial(name: string): Trial {
  return loadTrial(pairOf(name, name), name, async (ends, size) => {
    const count = scaled(CANCELLED_REQUESTS, size);
    let totalMs = 0;
    const growth = await growthOver(ends, async (share) => {
      totalMs = await ends.client.worker!.cancelRequests(Math.ceil(share * count));
    });
    return { ...growth, totalMs };
  });
}
