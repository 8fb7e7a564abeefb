/** Measurements of a server under loads other than one fast download. */
import { setTimeout as sleep } from 'node:timers/promises';
import { repeatable, type Trial, type Warm } from '../experiments/experiment.ts';
import { type Role, type Testbed } from '../lab/testbed.ts';
import { type Figures, figuresOf } from '../results/metrics.ts';
import { scaled } from '../results/sizes.ts';
import { GREETING } from '../worker/greetings.ts';
import { SMALL_BODY } from '../worker/load.ts';
import { downloadAll, MB, pairOf } from './download.ts';
import { type End, type Ends, startEnds, usedBy } from './ends.ts';
import type { PeerClient } from './peers.ts';

const RESPONSES = 100_000;
const GREETINGS = 50_000;
const EXPRESS_RESPONSES = 10_000;
const WARM_UP_PASSES = 3;
/** V8 goes on compiling for about 150,000 requests. A slow server stops short of that. */
const MOST_WARM_UP_PASSES = 10;
const WARM_UP_MS = 6000;
const HANDSHAKES = 1000;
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
  { server, client }: Record<Role, End>,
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

/** The rate of `work`, which does as many things as it is told and returns its duration. */
function rateOf(
  ends: Record<Role, End>,
  metric: 'responsesPerSecond' | 'handshakesPerSecond',
  count: number,
  work: (count: number) => Promise<number>,
): Warm {
  return {
    rouse: () => work(Math.ceil(count / 8)),
    async measure() {
      const [perSecond, cost] = await costEach(ends, count, () => work(count));
      if (metric === 'responsesPerSecond' && cost.serverCpuUsEach)
        cost.responsesPerCpuSecond = 1e6 / cost.serverCpuUsEach;
      return { figures: { [metric]: perSecond, ...cost }, used: usedBy(ends) };
    },
  };
}

async function warmUpResponses(
  ends: Record<Role, End>,
  count: number,
  request: (count: number) => Promise<number>,
): Promise<Warm> {
  let elapsedMs = 0;
  for (let pass = 1; pass <= MOST_WARM_UP_PASSES; pass++) {
    elapsedMs += await request(Math.ceil(count / 3));
    if (pass >= WARM_UP_PASSES && elapsedMs >= WARM_UP_MS) break;
  }
  return rateOf(ends, 'responsesPerSecond', count, request);
}

function gtlsclientTrial(
  label: string,
  pair: ReturnType<typeof pairOf>,
  responses: number,
  body = SMALL_BODY,
): Trial {
  const runs = repeatable(async (bed, size) => {
    const ends = await startEnds(bed, pair, [body]);
    const client = ends.client as PeerClient;
    await downloadAll(ends, body);
    return warmUpResponses(ends, scaled(responses, size, 100), (count) => client.request(body, count));
  });
  return { ...pair, label, ...runs };
}

export function responsesTrial(server: string): Trial {
  return gtlsclientTrial(server, pairOf(server, 'NGTCP2'), RESPONSES);
}

export function greetingTrial(label: string, pair: ReturnType<typeof pairOf>): Trial {
  const responses = pair.server.options.greeter === 'Express' ? EXPRESS_RESPONSES : GREETINGS;
  return gtlsclientTrial(label, pair, responses, GREETING.length);
}

export function expressTrial(label: string, server: string): Trial {
  return gtlsclientTrial(label, pairOf(server, 'NGTCP2', { express: true }), EXPRESS_RESPONSES);
}

export function expressOverTcpTrial(label: string): Trial {
  const pair = pairOf('NODE_HTTPS', 'NODE_HTTPS', { express: true });
  const runs = repeatable(async (bed, size) => {
    const ends = await startEnds(bed, pair, [SMALL_BODY]);
    const client = ends.client.worker!;
    await client.connectOverTcp(ends.at, bed.credentials.cert);
    const bare = { ...ends, client: { ...ends.client, used: 'node:tls' } };
    return warmUpResponses(bare, scaled(EXPRESS_RESPONSES, size, 100), client.requestOverTcp);
  });
  return { ...pair, label, ...runs };
}

export function handshakesTrial(server: string): Trial {
  const pair = pairOf(server, 'KERN_GSO');
  const runs = repeatable(async (bed, size) => {
    const ends = await startEnds(bed, pair, [SMALL_BODY]);
    const { shakeHands } = ends.client.worker!;
    const count = scaled(HANDSHAKES, size, 10);
    await shakeHands(2 * count);
    return rateOf(ends, 'handshakesPerSecond', count, shakeHands);
  });
  return { ...pair, label: server, ...runs };
}

/** The server's CPU use once a download is over. */
export function idleTrial(name: string): Trial {
  return loadTrial(pairOf(name, name), name, async (ends, size) => {
    const { server } = ends;
    await downloadAll(ends, Math.ceil(size / 8));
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
