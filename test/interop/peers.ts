/** Other people's HTTP/3 stacks, from Debian, started in a Lab's namespaces. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { vi } from 'vitest';
import { hasUdpPort, start } from '../support/programs.ts';

const NO_DUMPS = ['--no-quic-dump', '--no-http-dump'];
let nextPort = 20_000;

async function listening(program, host, port) {
  const ended = program.exited.then(({ stderr }) => Promise.reject(new Error(`the server ended: ${stderr}`)));
  const bound = vi.waitUntil(() => hasUdpPort(program, port), { timeout: 60_000, interval: 20 });
  await Promise.race([ended, bound]);
  return Object.assign(program, { port, url: `https://${host.address}:${port}` });
}

/** GnuTLS priority strings, for `--ciphers` and `--groups`. */
export const onlyCipher = (name) => `--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+${name}`;
export const ONLY_P256 = '--groups=-GROUP-ALL:+GROUP-SECP256R1';

/** ngtcp2's server. Unless given `--quiet` it logs every frame to stderr. */
export function gtlsserver(host, root, { cert, key }, flags = []) {
  const port = nextPort++;
  const command = ['gtlsserver', ...NO_DUMPS, `--htdocs=${root}`, ...flags, host.address, port, key, cert];
  return listening(start(command, { host }), host, port);
}

/** Runs ngtcp2's client to its end and returns its log. It exits with 0 after most failures too. */
export async function gtlsclient(host, url, flags = []) {
  const port = new URL(url).port || 443;
  const hostname = new URL(url).hostname.replace(/^\[(.*)\]$/, '$1');
  const command = [
    'gtlsclient',
    ...NO_DUMPS,
    '--exit-on-all-streams-close',
    ...flags,
    hostname.replace(/[[\]]/g, ''),
    port,
    url,
  ];
  return (await start(command, { host }).succeeds()).stderr;
}

/** Caddy's file server, HTTP/3 only, with its admin endpoint and automatic certificates off. */
export function caddy(host, root, { cert, key }, home) {
  const port = nextPort++;
  const server = {
    listen: [`${host.address}:${port}`],
    protocols: ['h3'],
    automatic_https: { disable: true },
    tls_connection_policies: [{ default_sni: host.address }],
    routes: [{ handle: [{ handler: 'file_server', root }] }],
  };
  const config = {
    admin: { disabled: true, config: { persist: false } },
    apps: {
      http: { servers: { files: server } },
      tls: { certificates: { load_files: [{ certificate: cert, key }] } },
    },
  };
  const file = join(home, 'caddy.json');
  writeFileSync(file, JSON.stringify(config));
  const env = { HOME: home, XDG_CONFIG_HOME: home, XDG_DATA_HOME: home };
  return listening(start(['caddy', 'run', '--config', file], { host, env }), host, port);
}

/** Each cipher suite as GnuTLS and as TLS name it. */
export const CIPHER_SUITES = [
  ['AES-128-GCM', 'TLS_AES_128_GCM_SHA256'],
  ['AES-256-GCM', 'TLS_AES_256_GCM_SHA384'],
  ['CHACHA20-POLY1305', 'TLS_CHACHA20_POLY1305_SHA256'],
];
