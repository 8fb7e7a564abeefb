/** `ringstack serve` */
import { type Http3Server, serve } from '../../http/server/serve.ts';
import { processStats, servingStats, type WorkersStats } from '../../workers/stats.ts';
import { GRACE_MS } from '../../workers/protocol.ts';
import { CertificateFiles } from './certificate-files.ts';
import { loadFirewall, reloadFirewall } from './firewall.ts';
import {
  announce,
  printStats,
  readSecrets,
  reportOnSignal,
  type ServeFlags,
  serveOptions,
  stopSignals,
} from './setup.ts';

export async function runServe(folder: string | undefined, flags: ServeFlags): Promise<void> {
  if (flags.workers !== undefined) return (await import('./workers.ts')).runWorkers(folder, flags);
  const firewall = loadFirewall(flags);
  const files = new CertificateFiles(flags);
  const server = await serve({
    ...serveOptions(folder, flags),
    ...(await readSecrets(flags, files)),
    firewall,
  });
  files.follow(server.cert, server.setCertificates);

  let isReady = true;
  const stats = (): Promise<WorkersStats> => {
    const own = { ...servingStats(server, firewall), ...processStats(cpuWhenReady) };
    return Promise.resolve({ ...own, restarts: 0, workers: [{ id: 0, pid: process.pid, ...own }] });
  };
  const { metrics } = flags;
  const metricsModule = metrics && (await import('../../workers/metrics.ts'));
  const cpuWhenReady = process.cpuUsage();
  const metricsServer = await metricsModule
    ?.serveMetrics(metrics!.host, metrics!.port, { isReady: () => isReady, stats })
    .catch(async (error: unknown) => {
      await server.close({ timeoutMs: 0 });
      throw error;
    });

  // Whoever reads the first line may signal at once.
  const stopped = closeOnSignal(server, stopSignals(flags), () => (isReady = false));
  if (flags.rules !== undefined) process.on('SIGHUP', () => reloadFirewall(firewall!, flags));
  reportOnSignal(flags, firewall !== undefined, stats);
  announce(folder, flags, {
    server,
    stack: servingStats(server, firewall),
    firewall,
    metricsUrl: metricsServer?.url,
  });

  await stopped;
  if (flags.stats) printStats(await stats());
}

/** The first signal lets responses finish, and a second cuts them off. */
function closeOnSignal(server: Http3Server, signals: string[], onSignal: () => void): Promise<void> {
  let timeoutMs = GRACE_MS;
  return new Promise((resolve, reject) => {
    for (const signal of signals) {
      process.on(signal, () => {
        onSignal();
        server.close({ timeoutMs }).then(resolve, reject);
        timeoutMs = 0;
      });
    }
  });
}
