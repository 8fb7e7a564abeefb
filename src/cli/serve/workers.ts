/** `ringstack serve --workers`. The first process reads every file and hears every signal, and tells the workers. */
import cluster from 'node:cluster';
import { toError } from '../../common/errors.ts';
import { Firewall } from '../../filter/index.ts';
import { SUPERVISED_VARIABLE } from '../../workers/protocol.ts';
import { giveUp, serve } from '../../workers/serve.ts';
import { startWorkers, workerCount } from '../../workers/start.ts';
import { CertificateFiles } from './certificate-files.ts';
import { loadFirewall, reloadFirewall } from './firewall.ts';
import {
  announce,
  printStats,
  readSecrets,
  reportOnSignal,
  type Secrets,
  type ServeFlags,
  serveOptions,
  stopSignals,
} from './setup.ts';

const ASK = 'ringstack: settings?';

/** Sent to a worker when it asks, and to all when the rules or certificates change. */
interface Settings {
  readonly secrets: Secrets;
  readonly count: number;
  readonly rules: string[] | undefined;
}

export function runWorkers(folder: string | undefined, flags: ServeFlags): Promise<void> {
  const isOurWorker = cluster.isWorker && SUPERVISED_VARIABLE in process.env;
  return isOurWorker
    ? runWorker(folder, flags).catch((error) => giveUp(toError(error)))
    : runPrimary(folder, flags);
}

async function runPrimary(folder: string | undefined, flags: ServeFlags): Promise<void> {
  const firewall = loadFirewall(flags);
  const count = workerCount(flags.workers);
  const rules = firewall?.counters().map(({ rule }) => rule);
  const files = new CertificateFiles(flags);
  let settings: Settings = { secrets: await readSecrets(flags, files), count, rules };
  const spread = (changes: Partial<Settings>): void => {
    settings = { ...settings, ...changes };
    for (const worker of Object.values(cluster.workers!)) worker!.send(settings);
  };
  if (cluster.isPrimary) cluster.setupPrimary({ serialization: 'advanced' });
  cluster.on('message', (worker, message) => void (message === ASK && worker.send(settings)));
  if (flags.rules !== undefined)
    process.on('SIGHUP', () => reloadFirewall(firewall!, flags, (rules) => spread({ rules })));

  const metrics = flags.metrics && { hostname: flags.metrics.host, port: flags.metrics.port };
  const workers = await startWorkers({
    count,
    metrics,
    signals: stopSignals(flags),
    onReplaced: (pid) => console.log(`a new server has taken the port over: process ${pid}. Draining.`),
  });
  const { metricsUrl, predecessorPid } = workers;
  files.follow(workers.cert, (fresh) => spread({ secrets: { ...settings.secrets, ...fresh } }));
  reportOnSignal(flags, firewall !== undefined, () => workers.stats());
  const stack = await workers.stats();
  announce(folder, flags, { server: workers, stack, firewall, metricsUrl }, [
    `${count} ${count === 1 ? 'worker' : 'workers'}: ${stack.workers.map(({ pid }) => pid).join(' ')}`,
    ...(predecessorPid === undefined ? [] : [`took the port over from process ${predecessorPid}`]),
  ]);

  await workers.closed;
  if (flags.stats) printStats(await workers.stats());
}

async function runWorker(folder: string | undefined, flags: ServeFlags): Promise<void> {
  // They may be sent to the whole process group.
  for (const signal of ['SIGHUP', 'SIGUSR2']) process.on(signal, () => {});
  const firewall = new Firewall();
  let latest: Secrets | undefined;
  let renew = (): void => {};
  const { secrets, count, rules } = await new Promise<Settings>((resolve) => {
    process.on('message', (message: Settings | object) => {
      if (!('secrets' in message)) return;
      firewall.replace(message.rules ?? []);
      latest = message.secrets;
      renew();
      resolve(message);
    });
    process.send!(ASK);
  });
  const server = await serve({
    ...serveOptions(folder, flags, count),
    ...secrets,
    firewall: rules && firewall,
  });
  renew = () => server.setCertificates(latest!);
  if (latest !== secrets) renew();
}
