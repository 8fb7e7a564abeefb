/** `ringstack serve` */
import { RingstackError } from '../../common/errors.ts';
import type { Firewall } from '../../filter/index.ts';
import { generatedFiles } from '../../http3/files/generated.ts';
import { staticFiles } from '../../http3/files/static-files.ts';
import { type Http3Server, serve } from '../../http3/server.ts';
import { selfSignedCertificate } from '../../tls/self-signed.ts';
import type { ListenAddress } from '../flags/arguments.ts';
import { warn } from '../../common/messages.ts';
import { readFlagFile } from '../flags/files.ts';
import { type FleetFlags, secretFrom } from '../flags/fleet.ts';
import { warnOfDates } from './expiry.ts';
import { counterTable, describeRules, loadFirewall, reloadFirewall } from './firewall.ts';
import { connectionOptions, type NetworkFlags } from '../flags/network.ts';
import { type PolicyFlags, qdiscOptions } from '../flags/policy.ts';
import { type RequestFlags, requestOptions } from '../flags/requests.ts';
import { accessLog } from './access-log.ts';
import { peakRssBytes } from '../../host/process.ts';
import { cpuTimeSince, REPORT_VERSION, type ServerReport } from '../report.ts';
import { namesFor, trustAdvice } from './self-signed.ts';

export interface ServeFlags extends NetworkFlags, RequestFlags, PolicyFlags, FleetFlags {
  listen: ListenAddress;
  cert?: string;
  key?: string;
  altSvc?: boolean;
  dotfiles?: boolean;
  retry?: boolean;
  earlyData?: boolean;
  maxConnections?: number;
  maxStreams?: number;
  stats?: boolean;
}

/** How long responses in progress have to finish after a signal. */
const GRACE_MS = 10_000;
const STOP_SIGNALS = ['SIGINT', 'SIGTERM'];

export async function runServe(folder: string | undefined, flags: ServeFlags): Promise<void> {
  const { listen, cert, key, altSvc, dotfiles, stats, rule, rules, qdisc, rate, ...network } = flags;
  if (key !== undefined && cert === undefined) {
    throw new RingstackError('ERR_INVALID_OPTION', '--key needs --cert.');
  }
  const secret = secretFrom(flags);
  const firewall = loadFirewall(flags);
  const onRequest = folder === undefined ? generatedFiles() : staticFiles(folder, { dotfiles });
  const credentials =
    cert === undefined
      ? await selfSignedCertificate(namesFor(listen.host))
      : { cert: readFlagFile('--cert', cert), key: readFlagFile('--key', key) };

  const server = await serve({
    ...connectionOptions(network),
    ...requestOptions(flags),
    onAccess: flags.accessLog === undefined ? undefined : accessLog(flags.accessLog),
    secret,
    firewall,
    qdisc: qdiscOptions(qdisc, rate),
    hostname: listen.host,
    port: listen.port,
    cert: credentials.cert,
    key: credentials.key,
    http2: altSvc,
    onRequest,
    onError: (error) => warn(error.message),
  });

  warnOfDates(server.cert);

  // Whoever reads the first line may signal at once.
  const reloads = firewall !== undefined && rules !== undefined;
  const stopped = closeOnSignal(server, reloads ? STOP_SIGNALS : [...STOP_SIGNALS, 'SIGHUP']);
  if (reloads) process.on('SIGHUP', () => reloadFirewall(firewall, { rule, rules }));
  const cpuWhenReady = process.cpuUsage();
  const printStats = (): void => console.log(JSON.stringify(report(server, firewall, cpuWhenReady)));
  if (stats) process.on('SIGUSR2', printStats);
  else if (firewall) process.on('SIGUSR2', () => console.log(counterTable(firewall)));

  const { backend, mode } = server.socket;
  const lines = [
    `listening on ${server.url} (${backend} back end, ${mode} mode, ${server.crypto} crypto)`,
    `serving ${folder ?? 'generated bodies at /file-<n>[K|M|G]'}`,
    ...(altSvc ? ['also answering on the TCP port, with Alt-Svc'] : []),
    ...(firewall ? [describeRules(firewall)] : []),
    ...(cert === undefined ? trustAdvice(server, folder === undefined ? '/file-1K' : '/') : []),
  ];
  console.log(lines.join('\n'));

  await stopped;
  if (stats) printStats();
}

/** The first signal lets responses finish, and a second cuts them off. */
function closeOnSignal(server: Http3Server, signals: string[]): Promise<void> {
  let timeoutMs = GRACE_MS;
  return new Promise((resolve, reject) => {
    for (const signal of signals) {
      process.on(signal, () => {
        server.close({ timeoutMs }).then(resolve, reject);
        timeoutMs = 0;
      });
    }
  });
}

function report(
  server: Http3Server,
  firewall: Firewall | undefined,
  cpuWhenReady: NodeJS.CpuUsage,
): ServerReport {
  const { socket, crypto } = server;
  return {
    version: REPORT_VERSION,
    backend: socket.backend,
    mode: socket.mode,
    crypto,
    ...cpuTimeSince(cpuWhenReady),
    rssBytes: process.memoryUsage.rss(),
    peakRssBytes: peakRssBytes(),
    socket: socket.stats(),
    quic: server.stats(),
    firewall: firewall?.counters(),
  };
}
