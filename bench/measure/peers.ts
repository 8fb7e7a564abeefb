/** The command lines of other people's HTTP/3 stacks, set for speed, and how to read what they print. */
import { join } from 'node:path';
import type { Configuration } from '../experiments/configurations.ts';
import { unavailable } from '../errors.ts';
import { type Role, SERVER_NAME, type Testbed } from '../lab/testbed.ts';
import { MIB } from '../results/sizes.ts';
import type { ServerAddress, Transfer } from '../worker/worker.ts';

/** Our own largest windows, unless the configuration has another. They are given from the start. */
function windowsOf({ window }: Configuration): { stream: number; connection: number } {
  return { stream: window ?? 16 * MIB, connection: window ?? 24 * MIB };
}

function ngtcp2Flags(peer: Configuration): string[] {
  const { stream, connection } = windowsOf(peer);
  return [
    '--quiet',
    `--cc=${peer.options.congestion ?? 'cubic'}`,
    '--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+AES-128-GCM',
    `--max-data=${connection}`,
    `--max-window=${connection}`,
    `--max-stream-data-bidi-local=${stream}`,
    `--max-stream-window=${stream}`,
  ];
}

const LSQUIC_CONTROLLERS = { cubic: 1, bbr: 2 };

const PROGRAMS = {
  ngtcp2: { server: ['gtlsserver', 'ngtcp2-server'], client: ['gtlsclient', 'ngtcp2-client'] },
  caddy: { server: ['caddy', 'caddy'], client: [] },
};

/** Resolves to the program's name, or rejects with how to get it. */
export async function programOf(bed: Testbed, role: Role, { program }: Configuration): Promise<string> {
  if (program === 'lsquic' && !bed.lsquic) throw unavailable('lsquic needs --lsquic FOLDER');
  const [name, debianPackage] =
    program === 'lsquic'
      ? [join(bed.lsquic!, `http_${role}`)]
      : PROGRAMS[program as keyof typeof PROGRAMS][role];
  if (await bed[role].agent.isInstalled(name)) return name;
  const remedy = debianPackage ? ` (on Debian: apt-get install ${debianPackage})` : '';
  throw unavailable(`the ${role} has no ${name}${remedy}`);
}

function lsquicFlags(peer: Configuration, { address, port }: ServerAddress): string[] {
  const { batch, congestion = 'cubic' } = peer.options;
  const { stream, connection } = windowsOf(peer);
  const settings = [
    `cc_algo=${LSQUIC_CONTROLLERS[congestion]}`,
    `init_max_data=${connection}`,
    `init_max_stream_data_bidi_local=${stream}`,
    ...(batch ? [`max_batch_size=${batch}`] : []),
  ];
  return [
    '-s',
    `${address}:${port}`,
    ...settings.flatMap((setting) => ['-o', setting]),
    ...(batch ? ['-g'] : []),
  ];
}

/** HTTP/3 only, with the admin endpoint, automatic certificates and the log off. */
function caddyConfig(
  { address, port }: ServerAddress,
  root: string,
  certificate: string,
  key: string,
): object {
  const files = {
    listen: [`${address}:${port}`],
    protocols: ['h3'],
    automatic_https: { disable: true },
    tls_connection_policies: [{ default_sni: address }],
    routes: [{ handle: [{ handler: 'file_server', root }] }],
  };
  return {
    admin: { disabled: true, config: { persist: false } },
    logging: { logs: { default: { level: 'ERROR' } } },
    apps: { http: { servers: { files } }, tls: { certificates: { load_files: [{ certificate, key }] } } },
  };
}

/** Puts the files that the server needs in place, with a body of each size, and returns its command. */
export async function peerServerCommand(
  bed: Testbed,
  peer: Configuration,
  at: ServerAddress,
  sizes: readonly number[],
): Promise<string[]> {
  const { agent, folder } = bed.server;
  const program = await programOf(bed, 'server', peer);
  const cert = await agent.writeFile('cert.pem', bed.credentials.cert);
  const key = await agent.writeFile('key.pem', bed.credentials.key);
  if (peer.program === 'lsquic')
    return [program, ...lsquicFlags(peer, at), '-c', `${SERVER_NAME},${cert},${key}`];

  const root = join(folder, 'www');
  for (const size of sizes) await agent.provideBody(size);
  if (peer.program === 'ngtcp2') {
    return [program, ...ngtcp2Flags(peer), `--htdocs=${root}`, at.address, String(at.port), key, cert];
  }
  const config = await agent.writeFile('caddy.json', JSON.stringify(caddyConfig(at, root, cert, key)));
  return [program, 'run', '--config', config];
}

export function gtlsclientCommand(
  peer: Configuration,
  { address, port }: ServerAddress,
  size: number,
  flags: string[],
): string[] {
  const target = [address, String(port), `https://${SERVER_NAME}:${port}/file-${size}`];
  return ['gtlsclient', ...ngtcp2Flags(peer), '--exit-on-all-streams-close', ...flags, ...target];
}

export function lsquicClientFlags(peer: Configuration, at: ServerAddress, size: number): string[] {
  return [...lsquicFlags(peer, at), '-H', SERVER_NAME, '-p', `/file-${size}`, '-K', '-t'];
}

/** lsquic counts the response's header as downloaded bytes too. */
const MAX_HEADER_BYTES = 1024;

/** Reads the statistics that `http_client -t` prints. */
export function readLsquicStatistics(text: string, size: number): Transfer {
  const total = /downloaded (\d+) application bytes in ([\d.]+) seconds/.exec(text);
  if (!total) throw new Error('http_client printed no statistics');
  const meanOf = (name: string): number =>
    Number(new RegExp(`${name}:.* mean: ([\\d.]+) ms`).exec(text)?.[1]);
  const extra = Number(total[1]) - size;
  const connectMs = meanOf('time for connect');
  return {
    bytes: extra >= 0 && extra <= MAX_HEADER_BYTES ? size : size + extra,
    totalMs: 1000 * Number(total[2]),
    connectMs,
    firstByteMs: connectMs + meanOf('time to 1st byte'),
  };
}
