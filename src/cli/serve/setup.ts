/** From the flags of `serve` to a server's options, and to the lines that announce it. */
import { warn } from '../../common/messages.ts';
import type { Firewall } from '../../filter/index.ts';
import { generatedFiles } from '../../http/files/generated.ts';
import { staticFiles } from '../../http/files/static-files.ts';
import type { ServeOptions } from '../../http/server/serve.ts';
import type { CertificateOptions } from '../../tls/x509/store.ts';
import { readCertificates } from '../../tls/x509/pem.ts';
import { selfSignedCertificate } from '../../tls/x509/self-signed.ts';
import type { ServingStats, WorkersStats } from '../../workers/stats.ts';
import type { ServerFacts } from '../../workers/protocol.ts';
import { type ListenAddress, readFlagFile } from '../flags/arguments.ts';
import { type FleetFlags, secretFrom } from '../flags/fleet.ts';
import type { IdentityFlags } from '../flags/identity.ts';
import { connectionOptions, type NetworkFlags } from '../flags/network.ts';
import { type PolicyFlags, qdiscOptions } from '../flags/policy.ts';
import { type RequestFlags, requestOptions } from '../flags/requests.ts';
import { REPORT_VERSION, type ServerReport } from '../report.ts';
import { accessLog } from './access-log.ts';
import type { CertificateFiles } from './certificate-files.ts';
import { counterTable, describeRules } from './firewall.ts';
import { namesFor, trustAdvice } from './self-signed.ts';

export interface ServeFlags extends NetworkFlags, RequestFlags, PolicyFlags, FleetFlags, IdentityFlags {
  listen: ListenAddress;
  clientCa?: string;
  altSvc?: boolean;
  dotfiles?: boolean;
  retry?: boolean;
  earlyData?: boolean;
  maxConnections?: number;
  maxStreams?: number;
  workers?: number | 'auto';
  metrics?: ListenAddress;
  stats?: boolean;
}

/** They are read or made once, however many workers there are or will be. */
export type Secrets = CertificateOptions & Pick<ServeOptions, 'requestCert' | 'secret'>;

const isSelfSigned = ({ cert, pfx }: ServeFlags): boolean => !cert && !pfx;

export async function readSecrets(flags: ServeFlags, files: CertificateFiles): Promise<Secrets> {
  const secret = secretFrom(flags);
  const ca = readFlagFile('--client-ca', flags.clientCa);
  if (ca) readCertificates(ca, '--client-ca');
  const identity = isSelfSigned(flags)
    ? await selfSignedCertificate(namesFor(flags.listen.host))
    : files.options;
  return { ...identity, ca, requestCert: ca !== undefined, secret };
}

/** Each of several `workers` gets its share of the limits. */
export function serveOptions(folder: string | undefined, flags: ServeFlags, workers = 1): ServeOptions {
  const { listen, altSvc, dotfiles, qdisc, rate, maxConnections, ...others } = flags;
  return {
    ...connectionOptions(others),
    ...requestOptions(flags),
    onAccess: flags.accessLog === undefined ? undefined : accessLog(flags.accessLog),
    maxConnections: maxConnections && Math.ceil(maxConnections / workers),
    qdisc: qdiscOptions(qdisc, rate && rate / workers),
    hostname: listen.host,
    port: listen.port,
    http2: altSvc,
    onRequest: folder === undefined ? generatedFiles() : staticFiles(folder, { dotfiles }),
    onError: (error) => warn(error.message),
  };
}

/** SIGHUP stops a server that has no rules to read again. */
export function stopSignals({ rules }: ServeFlags): NodeJS.Signals[] {
  return rules === undefined ? ['SIGINT', 'SIGTERM', 'SIGHUP'] : ['SIGINT', 'SIGTERM'];
}

export function printStats(stats: WorkersStats): void {
  console.log(JSON.stringify({ version: REPORT_VERSION, ...stats } satisfies ServerReport));
}

export function reportOnSignal(
  flags: ServeFlags,
  hasFirewall: boolean,
  read: () => Promise<WorkersStats>,
): void {
  const printCounters = ({ firewall = [] }: WorkersStats): void => console.log(counterTable(firewall));
  if (flags.stats || hasFirewall)
    process.on('SIGUSR2', () => void read().then(flags.stats ? printStats : printCounters));
}

interface Running {
  readonly server: ServerFacts;
  readonly stack: ServingStats;
  readonly firewall: Firewall | undefined;
  readonly metricsUrl: string | undefined;
}

export function announce(
  folder: string | undefined,
  flags: ServeFlags,
  running: Running,
  more: string[] = [],
): void {
  const { server, stack, firewall, metricsUrl } = running;
  const lines = [
    `listening on ${server.url} (${stack.backend} back end, ${stack.mode} mode, ${stack.crypto} crypto)`,
    `serving ${folder ?? 'generated bodies at /file-<n>[K|M|G]'}`,
    ...more,
    ...(flags.altSvc ? ['also answering on the TCP port, with Alt-Svc'] : []),
    ...(firewall ? [describeRules(firewall)] : []),
    ...(metricsUrl ? [`metrics at ${metricsUrl}`] : []),
    ...(isSelfSigned(flags) ? trustAdvice(server, folder === undefined ? '/file-1K' : '/') : []),
  ];
  console.log(lines.join('\n'));
}
