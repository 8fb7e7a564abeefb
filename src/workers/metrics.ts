/** Prometheus metrics at /metrics, and a readiness check at /ready. Load it only when they are asked for. */
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Counter, Gauge, Registry } from 'prom-client';
import { type Code, RingstackError, toError } from '../common/errors.ts';
import { warn } from '../common/messages.ts';
import { formatAddress } from '../common/runtime.ts';
import type { WorkersStats, WorkerStats } from './stats.ts';

export interface MetricsSource {
  isReady(): boolean;
  stats(): Promise<Pick<WorkersStats, 'workers' | 'restarts'>>;
}

export interface MetricsServer {
  readonly url: string;
  close(): void;
}

const MAX_CONNECTIONS = 100;
const IDLE_TIMEOUT_MS = 30_000;

type Read = (worker: WorkerStats) => number | Readonly<Record<string, number>>;

/** Those that end in `_total` are counters. With a `label`, `read` gives a value for each of its values. */
const METRICS: [name: string, help: string, read: Read, label?: string][] = [
  ['connections', 'QUIC connections that are open.', ({ quic }) => quic.connections],
  ['connections_accepted_total', 'QUIC connections accepted.', ({ quic }) => quic.accepted],
  [
    'connections_accepted_early_total',
    'Connections whose 0-RTT data was taken.',
    ({ quic }) => quic.acceptedEarly,
  ],
  ['handshakes_failed_total', 'Handshakes that failed.', ({ quic }) => quic.handshakesFailed],
  ['retries_total', 'Retry packets sent.', ({ quic }) => quic.retries],
  ['version_negotiations_total', 'Version Negotiation packets sent.', ({ quic }) => quic.versionNegotiations],
  ['stateless_resets_total', 'Stateless Resets sent.', ({ quic }) => quic.statelessResets],
  ['packets_sent_total', 'QUIC packets sent.', ({ quic }) => quic.packetsSent],
  ['packets_received_total', 'QUIC packets received.', ({ quic }) => quic.packetsReceived],
  ['packets_lost_total', 'QUIC packets sent and lost.', ({ quic }) => quic.packetsLost],
  ['retransmitted_bytes_total', 'Bytes sent again.', ({ quic }) => quic.bytesRetransmitted],
  ['packets_dropped_total', 'Received QUIC packets that were discarded.', ({ quic }) => quic.drops, 'reason'],
  ['datagrams_sent_total', 'UDP datagrams sent.', ({ socket }) => socket.datagramsSent],
  ['datagrams_received_total', 'UDP datagrams received.', ({ socket }) => socket.datagramsReceived],
  [
    'datagrams_dropped_total',
    'Datagrams and frames that went missing.',
    ({ socket }) => socket.drops,
    'reason',
  ],
  ['system_calls_total', 'System calls that moved datagrams.', ({ socket }) => socket.systemCalls],
  ['strays_total', 'Packets that reached the wrong worker.', ({ strays }) => ({ ...strays }), 'outcome'],
  ['firewall_packets_total', 'Packets that a firewall rule decided.', packetsByRule, 'rule'],
  [
    'cpu_seconds_total',
    'CPU time.',
    (own) => ({ user: own.cpuUserMs / 1000, system: own.cpuSystemMs / 1000 }),
    'mode',
  ],
  ['resident_memory_bytes', 'Resident memory.', ({ rssBytes }) => rssBytes],
];

function packetsByRule({ firewall = [] }: WorkerStats): Record<string, number> {
  // A rule that is repeated never matches the second time.
  return Object.fromEntries(firewall.toReversed().map(({ rule, packets }) => [rule, packets]));
}

async function collect(source: MetricsSource): Promise<Registry> {
  const { workers, restarts } = await source.stats();
  const registry = new Registry();
  const define = (name: string, help: string, labelNames: string[] = []): Pick<Counter, 'inc'> => {
    const config = { name: `ringstack_${name}`, help, labelNames, registers: [registry] };
    return name.endsWith('_total') ? new Counter(config) : new Gauge(config);
  };
  define('ready', 'Whether the server takes new clients.').inc(Number(source.isReady()));
  define('workers', 'Workers that are running, even if stuck.').inc(workers.length);
  define('worker_restarts_total', 'Workers that ended unasked.').inc(restarts);
  for (const [name, help, read, label] of METRICS) {
    const metric = define(name, help, label ? ['worker', label] : ['worker']);
    for (const worker of workers) {
      const values = read(worker);
      if (typeof values === 'number') metric.inc({ worker: worker.id }, values);
      else
        for (const [key, value] of Object.entries(values))
          metric.inc({ worker: worker.id, [label!]: key }, value);
    }
  }
  return registry;
}

async function answer(source: MetricsSource, path: string, response: ServerResponse): Promise<void> {
  const send = (status: number, body: string, type = 'text/plain'): void =>
    void response.writeHead(status, { 'content-type': type }).end(body);
  if (path === '/ready') return source.isReady() ? send(200, 'ready\n') : send(503, 'not ready\n');
  if (path !== '/metrics') return send(404, 'try /metrics or /ready\n');
  try {
    const registry = await collect(source);
    send(200, await registry.metrics(), registry.contentType);
  } catch (error) {
    send(503, `${toError(error).message}\n`);
  }
}

/** It does not keep the process alive. */
export async function serveMetrics(
  host: string,
  port: number,
  source: MetricsSource,
): Promise<MetricsServer> {
  const server = createServer(({ url = '' }, response) => void answer(source, url.split('?')[0], response));
  server.maxConnections = MAX_CONNECTIONS;
  server.setTimeout(IDLE_TIMEOUT_MS).on('connection', (socket) => socket.unref());
  try {
    await once(server.listen({ host, port, exclusive: true }).unref(), 'listening');
  } catch (cause) {
    const { code = 'ERR_METRICS' } = cause as NodeJS.ErrnoException;
    throw new RingstackError(code as Code, `cannot serve metrics on ${formatAddress(host, port)}: ${code}`, {
      cause,
    });
  }
  // Such as a failure to accept, when descriptors have run out.
  server.on('error', ({ message }) => warn(`the metrics server goes on after an error: ${message}`));
  const bound = server.address() as AddressInfo;
  return {
    url: `http://${formatAddress(bound.address, bound.port)}/metrics`,
    close: () => server.close().closeAllConnections(),
  };
}
