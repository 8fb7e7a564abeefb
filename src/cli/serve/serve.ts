/** `ringstack serve`: from its flags to a running server, and what it prints. */
import { SERVE_OPTIONS } from '../../common/known-options.ts';
import { warn } from '../../common/messages.ts';
import type { Firewall } from '../../filter/index.ts';
import { generatedFiles } from '../../http/files/generated.ts';
import { staticFiles } from '../../http/files/static-files.ts';
import { serve, type ServeOptions } from '../../http/server/serve.ts';
import { readCertificates } from '../../tls/x509/pem.ts';
import type { CertificateOptions } from '../../tls/x509/store.ts';
import { AddressWatch, onInterfaceGone } from '../../workers/address-watch.ts';
import { GRACE_MS, isSupervised, type ServerFacts } from '../../workers/protocol.ts';
import { processStats, servingStats, type WorkersStats } from '../../workers/stats.ts';
import { type ListenAddress, readFlagFile } from '../flags/arguments.ts';
import { type FleetFlags, secretFrom } from '../flags/fleet.ts';
import type { IdentityFlags } from '../flags/identity.ts';
import type { PolicyFlags, RequestFlags } from '../flags/limits.ts';
import { type ConnectionOptions, connectionOptions, type NetworkFlags } from '../flags/network.ts';
import { REPORT_VERSION, type ServerReport } from '../report.ts';
import { CertificateFiles, selfSignedFor, trustAdvice } from './certificates.ts';
import { counterTable, describeRules, loadFirewall, reloadFirewall, rulesOf } from './firewall.ts';
import { accessLog, takeOverConsole } from './logs.ts';
import { warmUp } from './warm-up.ts';

export interface ServeFlags extends NetworkFlags, RequestFlags, PolicyFlags, FleetFlags, IdentityFlags {
  listen: ListenAddress;
  clientCa?: string;
  altSvc?: boolean;
  altSvcPort?: number;
  dotfiles?: boolean;
  retry?: boolean;
  earlyData?: boolean;
  maxConnections?: number;
  maxStreams?: number;
  workers?: number | 'auto';
  metrics?: ListenAddress;
  stats?: boolean;
  warmUp: boolean;
}

/** They are read or made once, however many workers there are or will be. */
export type Secrets = CertificateOptions & Pick<ServeOptions, 'requestCert' | 'secret'>;

/** A server, with workers or without. */
export interface Running extends ServerFacts {
  readonly metricsUrl: string | undefined;
  readonly predecessorPid?: number;
  readonly closed: Promise<unknown>;
  stats(): Promise<WorkersStats>;
  setCertificates(this: void, fresh: CertificateOptions): void;
}

export async function runServe(folder: string | undefined, flags: ServeFlags): Promise<void> {
  const stdout = takeOverConsole(flags.workers !== undefined);
  // The first process loads --congestion too, so that a bad file is reported once.
  const connection = await connectionOptions(flags);
  const options = (workerCount: number): ServeOptions => ({
    ...serveOptions(folder, flags, connection, workerCount),
    onAccess: flags.accessLog === undefined ? undefined : accessLog(flags.accessLog, stdout),
  });
  const workers = flags.workers === undefined ? undefined : await import('./workers.ts');
  if (workers && process.send && isSupervised()) return workers.runWorker(flags, options);

  const firewall = loadFirewall(flags);
  const files = new CertificateFiles(flags);
  const secrets = await readSecrets(flags, files);
  const signals: NodeJS.Signals[] = ['SIGINT', 'SIGTERM'];
  // SIGHUP stops a server that has no rules to read again.
  if (flags.rules === undefined) signals.push('SIGHUP');
  else
    process.on('SIGHUP', () => reloadFirewall(firewall!, flags, (rules) => workers?.tellWorkers({ rules })));
  const server = workers
    ? await workers.startPrimary(flags, secrets, firewall && rulesOf(firewall), signals)
    : await startAlone(flags, { ...options(1), ...secrets, firewall }, signals);
  files.follow(server.cert, server.setCertificates);

  const printStats = (stats: WorkersStats): void =>
    console.log(JSON.stringify({ version: REPORT_VERSION, ...stats } satisfies ServerReport));
  const printCounters = (stats: WorkersStats): void => console.log(counterTable(stats.firewall ?? []));
  if (flags.stats || firewall)
    process.on('SIGUSR2', () => void server.stats().then(flags.stats ? printStats : printCounters));
  await announce(folder, flags, server, firewall);

  await server.closed;
  if (!flags.stats) return;
  // This makes room in the queue.
  stdout.finish();
  printStats(await server.stats());
  if (!stdout.finish()) process.exitCode = 1;
}

async function readSecrets(flags: ServeFlags, files: CertificateFiles): Promise<Secrets> {
  const secret = secretFrom(flags);
  const ca = readFlagFile('--client-ca', flags.clientCa);
  if (ca) readCertificates(ca, '--client-ca');
  const identity = files.first ?? (await selfSignedFor(flags.listen.host));
  return { ...identity, ca, requestCert: ca !== undefined, secret };
}

/** Each of several `workers` gets its share of the limits. */
function serveOptions(
  folder: string | undefined,
  flags: ServeFlags,
  connection: ConnectionOptions,
  workers: number,
): ServeOptions {
  const { listen, altSvc, dotfiles, qdisc, rate, maxConnections } = flags;
  const sameName = Object.entries(connection).filter(([name]) => name in SERVE_OPTIONS);
  return {
    ...Object.fromEntries(sameName),
    headersTimeoutMs: flags.headersTimeout,
    bodyTimeoutMs: flags.bodyTimeout,
    sendTimeoutMs: flags.sendTimeout,
    maxConnections: maxConnections && Math.ceil(maxConnections / workers),
    qdisc: qdisc || rate ? { type: qdisc, rate: rate && rate / workers } : undefined,
    hostname: listen.host,
    port: listen.port,
    http2: altSvc,
    altSvcPort: flags.altSvcPort,
    onRequest: folder === undefined ? generatedFiles() : staticFiles(folder, { dotfiles }),
    onError: (error) => warn(error.message),
  };
}

async function startAlone(flags: ServeFlags, options: ServeOptions, signals: string[]): Promise<Running> {
  const { metrics } = flags;
  const server = await serve(options);
  if (flags.warmUp) void warmUp(server, options);
  const address = new AddressWatch(server.address.address, warn);
  if (options.ownAddress) onInterfaceGone(server.socket, () => (address.isLost = true));
  let signalCount = 0;
  const isReady = (): boolean => signalCount === 0 && !address.isLost;
  const stats = (): Promise<WorkersStats> => {
    const own = { ...servingStats(server, options.firewall), ...processStats(cpuWhenReady) };
    return Promise.resolve({ ...own, restarts: 0, workers: [{ id: 0, pid: process.pid, ...own }] });
  };
  const metricsModule = metrics && (await import('../../workers/metrics.ts'));
  const cpuWhenReady = process.cpuUsage();
  const metricsServer = await metricsModule
    ?.serveMetrics(metrics!.host, metrics!.port, { isReady, stats })
    .catch(async (error: unknown) => {
      await server.close({ timeoutMs: 0 });
      throw error;
    });
  // The first signal lets responses finish, and a second cuts them off.
  const closed = new Promise((resolve) => {
    const onSignal = (): void => resolve(server.close({ timeoutMs: signalCount++ === 0 ? GRACE_MS : 0 }));
    for (const signal of signals) process.on(signal, onSignal);
  });
  return { ...server, metricsUrl: metricsServer?.url, closed, stats };
}

/** Whoever reads the first line may signal at once, so this comes last. */
async function announce(
  folder: string | undefined,
  flags: ServeFlags,
  server: Running,
  firewall?: Firewall,
): Promise<void> {
  const { url, metricsUrl, predecessorPid } = server;
  const { backend, mode, crypto, socket, workers } = await server.stats();
  const pids = workers.map(({ pid }) => pid);
  const lines = [
    `listening on ${url} (${backend} back end, ${mode} mode, ${crypto} crypto)`,
    `serving ${folder ?? 'generated bodies at /file-<n>[K|M|G]'}`,
    flags.workers && `${pids.length} ${pids.length === 1 ? 'worker' : 'workers'}: ${pids.join(' ')}`,
    socket.transmit && `transmitting ${socket.transmit === 'ring' ? 'by the ring' : 'in segmented runs'}`,
    predecessorPid && `took the port over from process ${predecessorPid}`,
    flags.altSvc && 'also answering on the TCP port, with Alt-Svc',
    firewall && describeRules(firewall),
    metricsUrl && `metrics at ${metricsUrl}`,
    ...(flags.cert || flags.pfx ? [] : trustAdvice(server, folder === undefined ? '/file-1K' : '/')),
  ];
  console.log(lines.filter(Boolean).join('\n'));
}
