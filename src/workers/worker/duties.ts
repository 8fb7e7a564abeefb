/** What a worker process does for its primary: it reports, and it stops when told. */
import cluster from 'node:cluster';
import type { Firewall } from '../../filter/index.ts';
import type { Http3Server } from '../../http/server/serve.ts';
import { processStats, type ServingStats, servingStats, sum } from '../counting/stats.ts';
import { failureOf, GRACE_MS, type Notice, type Order, SUPERVISED_VARIABLE } from '../protocol.ts';
import type { Member } from './member.ts';

const isSupervised = process.env[SUPERVISED_VARIABLE] !== undefined;
const servers = new Map<Http3Server, () => ServingStats>();
let cpuWhenReady: NodeJS.CpuUsage;
let seat: number;

function tell(notice: Notice): Promise<unknown> {
  // A primary that has gone takes this process with it.
  return new Promise((resolve) => process.send!(notice, undefined, undefined, resolve));
}

function report(): Promise<unknown> {
  const serving = sum([...servers.values()].map((read) => read()));
  const stats = { id: seat, pid: process.pid, ...serving, ...processStats(cpuWhenReady) };
  return tell({ ringstack: 'stats', stats });
}

async function closeServers(timeoutMs: number): Promise<void> {
  await Promise.all([...servers.keys()].map((server) => server.close({ timeoutMs })));
}

async function stop(timeoutMs: number): Promise<void> {
  await closeServers(timeoutMs);
  await report();
  // The application may hold other things open, such as a database's connections.
  process.exit();
}

function obey(): void {
  process.on('message', (order: Order | null) => {
    if (order?.ringstack === 'report') void report();
    else if (order?.ringstack === 'stop') void stop(order.timeoutMs);
  });
  // A terminal and systemd signal every process, and only the primary counts how often.
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => void stop(GRACE_MS));
}

export function enlist(server: Http3Server, member: Member, firewall: Firewall | undefined): void {
  if (servers.size === 0) {
    cpuWhenReady = process.cpuUsage();
    seat = member.workerId;
    if (isSupervised) obey();
    else cluster.worker!.once('disconnect', () => void closeServers(GRACE_MS));
  }
  servers.set(server, () => ({ ...servingStats(server, firewall), strays: { ...member.strays.stats } }));
  const { address, url, cert, spkiHash } = server;
  if (isSupervised) void tell({ ringstack: 'ready', server: { address, url, cert, spkiHash } });
  else member.onReplaced = () => void server.close();
}

/** Ends a worker that cannot start. The primary says why, once for them all. */
export async function giveUp(error: Error): Promise<never> {
  await tell({ ringstack: 'failed', ...failureOf(error) });
  process.exit(1);
}
