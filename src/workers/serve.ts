/** The worker's side: it serves its part of the port, reports to the primary, and stops when told. */
import cluster from 'node:cluster';
import type { Server as NodeServer } from 'node:http';
import { environment, requireNode } from '../common/runtime.ts';
import { checkGiven } from '../common/arguments.ts';
import { RingstackError } from '../common/errors.ts';
import { needsSelfSigned, selfSignedNames } from '../http/server/credentials.ts';
import { closeMethod, type Http3Server, type ServeOptions, startServer } from '../http/server/serve.ts';
import { resolve } from '../quic/endpoint/resolve.ts';
import { checkOptions, chooseBackend } from '../socket/open.ts';
import { networkOptionsIn } from '../socket/options.ts';
import { onInterfaceGone } from './address-watch.ts';
import {
  type Assignment,
  failureOf,
  GRACE_MS,
  HEARTBEAT_MS,
  isSupervised,
  type JoinRequest,
  type Notice,
  type Order,
} from './protocol.ts';
import { processStats, type ServingStats, servingStats, sum } from './stats.ts';
import { Member } from './worker/member.ts';

/** Each of this process's servers, and what reads its counts. */
const servers = new Map<Http3Server, () => ServingStats>();
let serversOnAnyPort = 0;

/**
 * `serve` of `ringstack/http3`, for the workers of a node:cluster: they all call it with the same address, and share
 * the port. The primary process has to import this module too. In any other process it is that `serve` itself.
 */
export async function serve(options: ServeOptions): Promise<Http3Server & NodeServer> {
  checkGiven(options);
  if (!cluster.isWorker) return startServer(options);
  requireNode('workers');
  const member = await Member.join(await joinRequest(options));
  const server = await startServer(workerOptions(options, member.assignment), member).catch(
    (error: unknown) => {
      member.close();
      throw error;
    },
  );
  member.forwarder.receive(server.socket);
  if (options.ownAddress) onInterfaceGone(server.socket, () => void member.become('draining'));

  let deadline = Infinity;
  let left: Promise<void> | undefined;
  let closed: Promise<void> | undefined;
  const closeOwnPart = server.close.bind(server);
  const closeShared = closeMethod(async (timeoutMs) => {
    deadline = Math.min(deadline, performance.now() + timeoutMs);
    await (left ??= member.leave(() => performance.now() < deadline));
    const closing = closeOwnPart({ timeoutMs: Math.max(0, deadline - performance.now()) });
    await (closed ??= closing.finally(() => member.close()));
  });
  Object.assign(server, { close: closeShared });
  await member.become('accepting');
  if (servers.size === 0 && isSupervised()) obeySupervisor(member.assignment.id);
  else if (servers.size === 0) cluster.worker!.once('disconnect', () => void closeServers(GRACE_MS));
  servers.set(server, () => ({ ...servingStats(server, options.firewall), strays: member.forwarder.stats }));
  const { address, url, cert, spkiHash }: Http3Server = server;
  if (isSupervised()) void tell({ ringstack: 'ready', server: { address, url, cert, spkiHash } });
  else member.onReplaced = () => void server.close();
  return server;
}

async function joinRequest(options: ServeOptions): Promise<JoinRequest> {
  const { hostname, port = 0, ipv6Only, ownAddress, xdpMode, arp = 'kernel' } = options;
  if (options.socket)
    throw new RingstackError(
      'ERR_NOT_SUPPORTED',
      'workers open their own sockets, so they take no socket option.',
    );
  const backend = chooseBackend(options);
  const [address] = await resolve(hostname ?? '127.0.0.1', options);
  checkOptions({ ...networkOptionsIn(options), address, port }, backend);
  if (backend === 'dgram')
    throw new RingstackError('ERR_NOT_SUPPORTED', 'workers need the kernel or xdp back end, not dgram.');
  if (backend === 'xdp' && arp !== 'kernel') {
    const why = 'an ARP message reaches only one of them';
    throw new RingstackError('ERR_NOT_SUPPORTED', `workers need arp to be kernel, not ${arp}: ${why}.`);
  }
  const iface = options.iface ?? (environment('RINGSTACK_IFACE') || undefined);
  return {
    socket: {
      backend,
      address: ownAddress?.split('/')[0] ?? address,
      port,
      ipv6Only,
      iface,
      ownAddress,
      xdpMode,
    },
    nth: port === 0 ? serversOnAnyPort++ : 0,
    tcp: Boolean(options.http2),
    masksId: Boolean(options.encryptServerId),
    names: needsSelfSigned(options) ? selfSignedNames(hostname) : undefined,
  };
}

function workerOptions(options: ServeOptions, { id, secret, certificate }: Assignment): ServeOptions {
  return {
    ...options,
    ...(certificate && { cert: certificate.cert, key: certificate.key }),
    // A balancer could not know this one.
    secret: options.secret ?? (options.encryptServerId ? undefined : Buffer.from(secret, 'hex')),
    pcap: options.pcap && `${options.pcap}.${id}`,
  };
}

function tell(notice: Notice): Promise<unknown> {
  // A primary that has gone takes this process with it.
  return new Promise((resolve) => process.send!(notice, undefined, undefined, resolve));
}

async function closeServers(timeoutMs: number): Promise<void> {
  await Promise.all([...servers.keys()].map((server) => server.close({ timeoutMs })));
}

function obeySupervisor(id: number): void {
  const cpuWhenReady = process.cpuUsage();
  const report = (): Promise<unknown> => {
    const serving = sum([...servers.values()].map((read) => read()));
    const stats = { id, pid: process.pid, ...serving, ...processStats(cpuWhenReady) };
    return tell({ ringstack: 'stats', stats });
  };
  const stop = async (timeoutMs: number): Promise<void> => {
    await closeServers(timeoutMs);
    await report();
    // The application may hold other things open, such as a database's connections.
    process.exit();
  };
  process.on('message', (order: Order | null) => {
    if (order?.ringstack === 'report') void report();
    else if (order?.ringstack === 'stop') void stop(order.timeoutMs);
  });
  // A terminal and systemd signal every process, and only the primary counts how often.
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => void stop(GRACE_MS));
  setInterval(() => void tell({ ringstack: 'heartbeat' }), HEARTBEAT_MS).unref();
}

/** Ends a worker that cannot start. The primary says why, once for them all. */
export async function giveUp(error: Error): Promise<never> {
  await tell({ ringstack: 'failed', ...failureOf(error) });
  process.exit(1);
}
