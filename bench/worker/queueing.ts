/** A sparse flow beside a bulk one, on two xdp sockets that share a rate-limited interface. */
import { setTimeout as sleep } from 'node:timers/promises';
import { NO_SLOT, openSocket, type Peer, type UdpSocket } from '../../src/socket/index.ts';
import type { StackOptions } from '../experiments/configurations.ts';
import { quantile } from '../results/statistics.ts';

export interface QueueingPlan {
  /** With the queueing discipline. */
  readonly options: StackOptions;
  readonly address: string;
  readonly echoPort: number;
  readonly bulkPort: number;
  readonly bulkLength: number;
  readonly milliseconds: number;
}

export interface Queueing {
  readonly medianMs: number;
  readonly p99Ms: number;
  readonly probesLost: number;
  /** For how long the bulk flow ran. */
  readonly elapsedMs: number;
}

const PROBE_INTERVAL_MS = 5;
/** Time for the queue to fill, and afterwards for the last probes to come back. */
const SETTLE_MS = 300;

export async function echo(options: StackOptions, at: { address: string; port: number }): Promise<void> {
  const socket = await openSocket({ ...options, ...at });
  socket.onBatch = ({ count, bytes, offsets, lengths, peers }) => {
    for (let i = 0; i < count; i++) socket.send(peers[i], bytes, offsets[i], lengths[i]);
    socket.flush();
  };
}

/** Keeps the socket as full as it will get. */
function saturate(socket: UdpSocket, peer: Peer, length: number): void {
  socket.onDrain = () => {
    for (let queued = 0; queued < socket.batchSize; queued++) {
      if (socket.reserve(peer) === NO_SLOT) {
        socket.flush();
        if (socket.reserve(peer) === NO_SLOT) return;
      }
      socket.commit(length);
    }
    socket.flush();
    setImmediate(socket.onDrain);
  };
  socket.onDrain();
}

/** Times round trips, each from the moment that the application wants to send. */
export async function sendBesideBulk(plan: QueueingPlan): Promise<Queueing> {
  const { options, address, echoPort, bulkPort } = plan;
  const sparse = await openSocket({ ...options, remote: address });
  const bulk = await openSocket({ ...options, remote: address });
  const echoer = sparse.peer(address, echoPort);
  const waiting: Uint8Array[] = [];
  const delays: number[] = [];
  sparse.onDrain = () => {
    while (waiting.length > 0 && sparse.send(echoer, waiting[0], 0, waiting[0].length)) waiting.shift();
    sparse.flush();
  };
  sparse.onBatch = ({ count, bytes, offsets }) => {
    const view = new DataView(bytes.buffer, bytes.byteOffset);
    for (let i = 0; i < count; i++) delays.push(performance.now() - view.getFloat64(offsets[i]));
  };

  const startedAt = performance.now();
  saturate(bulk, bulk.peer(address, bulkPort), plan.bulkLength);
  await sleep(SETTLE_MS);
  let probes = 0;
  for (const end = performance.now() + plan.milliseconds; performance.now() < end; probes++) {
    const probe = Buffer.alloc(8);
    probe.writeDoubleBE(performance.now());
    waiting.push(probe);
    sparse.onDrain();
    await sleep(PROBE_INTERVAL_MS);
  }
  await sleep(SETTLE_MS);
  if (delays.length === 0) throw new Error(`none of ${probes} probes came back`);
  return {
    medianMs: quantile(delays, 0.5),
    p99Ms: quantile(delays, 0.99),
    probesLost: probes - delays.length,
    elapsedMs: performance.now() - startedAt,
  };
}
