/** The command lines of other people's stacks, set for speed, and how to read what they print. */
import { join } from 'node:path';
import type { Configuration } from '../experiments/configurations.ts';
import { invalidOption, unavailable } from '../errors.ts';
import { type Role, ROLES, SERVER_NAME, type Testbed } from '../lab/testbed.ts';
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
const LSQUIC_BATCH = 32;
const LSQUIC_SOCKET_BUFFER = 4_000_000;

const PROGRAMS = {
  ngtcp2: { server: ['gtlsserver', 'ngtcp2-server'], client: ['gtlsclient', 'ngtcp2-client'] },
  caddy: { server: ['caddy', 'caddy'], client: [] },
};

/** The peers that no distribution packages: what their flag takes, and where a program may be, given that path. */
const BUILT = {
  lsquic: { takes: 'FOLDER', places: (path: string, role: Role) => [join(path, `http_${role}`)] },
  msquic: { takes: 'PATH', places: (path: string) => [path, join(path, 'secnetperf')] },
};

async function builtProgram(bed: Testbed, role: Role, peer: keyof typeof BUILT): Promise<string> {
  const path = bed[peer];
  if (path === undefined) throw unavailable(`${peer} needs --${peer} ${BUILT[peer].takes}`);
  const places = BUILT[peer].places(path, role);
  for (const place of places) if (await bed[role].agent.isInstalled(place)) return place;
  throw invalidOption(`--${peer}: the ${role} has no program at ${places.join(' or ')}.`);
}

/** A wrong path ends the command before anything is measured. */
export async function checkPeerPaths(bed: Testbed): Promise<void> {
  for (const peer of ['lsquic', 'msquic'] as const) {
    if (bed[peer] !== undefined) for (const role of ROLES) await builtProgram(bed, role, peer);
  }
}

/** Resolves to the program's name, or rejects with how to get it. */
export async function programOf(bed: Testbed, role: Role, { program }: Configuration): Promise<string> {
  if (program === 'lsquic' || program === 'msquic') return builtProgram(bed, role, program);
  const [name, debianPackage] = PROGRAMS[program as keyof typeof PROGRAMS][role];
  if (await bed[role].agent.isInstalled(name)) return name;
  throw unavailable(`the ${role} has no ${name} (on Debian: apt-get install ${debianPackage})`);
}

function lsquicFlags(peer: Configuration, { address, port }: ServerAddress, batch?: number): string[] {
  const { window } = peer;
  const settings = [
    ...(window ? [`init_max_data=${window}`, `init_max_stream_data_bidi_local=${window}`] : []),
    ...(batch ? [`max_batch_size=${batch}`] : []),
  ];
  return [
    ...['-s', `${address}:${port}`],
    ...['-A', String(LSQUIC_CONTROLLERS[peer.options.congestion ?? 'cubic'])],
    ...settings.flatMap((setting) => ['-o', setting]),
    ...['sndbuf', 'rcvbuf'].flatMap((buffer) => ['-S', `${buffer}=${LSQUIC_SOCKET_BUFFER}`]),
    ...(batch ? ['-g'] : []),
  ];
}

/** The server binds a port for its own use before the one that it serves on, and prints this after both. */
export const MSQUIC_GREETING = 'Started!';
/** It would choose AES-256-GCM. */
const MSQUIC_AES_128_GCM = '-cipher:1';

function msquicFlags({ options }: Configuration, core: number): string[] {
  return ['-exec:lowlat', `-cpu:${core}`, `-cc:${options.congestion ?? 'cubic'}`];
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
  const { agent, folder, core } = bed.server;
  const program = await programOf(bed, 'server', peer);
  if (peer.program === 'msquic')
    return [program, `-bind:${at.address}:${at.port}`, ...msquicFlags(peer, core), MSQUIC_AES_128_GCM];

  const cert = await agent.writeFile('cert.pem', bed.credentials.cert);
  const key = await agent.writeFile('key.pem', bed.credentials.key);
  if (peer.program === 'lsquic')
    return [
      program,
      ...lsquicFlags(peer, at, peer.options.batch ?? LSQUIC_BATCH),
      '-c',
      `${SERVER_NAME},${cert},${key}`,
    ];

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
  return [
    ...lsquicFlags(peer, at, peer.options.batch),
    '-H',
    SERVER_NAME,
    '-p',
    `/file-${size}`,
    '-K',
    '-I',
    '-t',
  ];
}

export function msquicClientFlags(
  peer: Configuration,
  at: ServerAddress,
  size: number,
  core: number,
): string[] {
  const target = [`-target:${at.address}`, `-port:${at.port}`, '-inctarget:0'];
  return [...target, ...msquicFlags(peer, core), '-threads:1', `-down:${size}`, '-pctput:1'];
}

/** Reads what `secnetperf -pctput:1` prints. Its clock starts after the handshake. */
export function readMsquicResult(text: string): Transfer {
  const result = /Download (\d+) bytes @ \d+ kbps \(([\d.]+) ms\)/.exec(text);
  if (!result) throw new Error(`secnetperf finished no download: ${text.trim().replace(/\s+/g, ' ')}`);
  return { bytes: Number(result[1]), totalMs: Number(result[2]) };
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
