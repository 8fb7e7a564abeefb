/** The certificate that `serve` makes when it is given none: its names, and how to trust it. */
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { networkInterfaces, tmpdir } from 'node:os';
import { join } from 'node:path';
import { formatAddress } from '../../common/runtime.ts';
import type { ServerFacts } from '../../workers/protocol.ts';

const LOCAL_NAMES = ['localhost', '127.0.0.1', '::1'];
const WILDCARDS = ['0.0.0.0', '::'];
const CERTIFICATE_FILE = 'cert.pem';

function ownAddresses(): string[] {
  const entries = Object.values(networkInterfaces()).flatMap((list = []) => list);
  return entries.map(({ address }) => address);
}

/** Every name by which a client may reach a server that listens on `host`. */
export function namesFor(host: string): string[] {
  return [host, ...LOCAL_NAMES, ...(WILDCARDS.includes(host) ? ownAddresses() : [])];
}

function shellQuote(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

/** Writes the certificate, never the key, where any user can read it until the process ends. */
function publish(cert: string): string | undefined {
  try {
    const folder = mkdtempSync(join(tmpdir(), 'ringstack-'));
    process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
    chmodSync(folder, 0o755);
    writeFileSync(join(folder, CERTIFICATE_FILE), cert);
    return join(folder, CERTIFICATE_FILE);
  } catch {
    return undefined;
  }
}

/** Lines to print: commands that reach `path` on this server, ready to paste. */
export function trustAdvice(server: ServerFacts, path: string): string[] {
  const { address, port } = server.address;
  const reachable = WILDCARDS.includes(address)
    ? (ownAddresses().find((own) => !own.includes(':') && !own.startsWith('127.')) ?? '127.0.0.1')
    : address;
  const authority = formatAddress(reachable, port);
  const url = shellQuote(`https://${authority}${path}`);
  const file = publish(server.cert);
  const chromium = [
    // Chromium heeds the list of keys only in a profile that is named.
    'chromium --user-data-dir="$(mktemp -d)"',
    shellQuote(`--origin-to-force-quic-on=${authority}`),
    `--ignore-certificate-errors-spki-list=${server.spkiHash}`,
  ];
  return [
    ...(file ? [] : [`Save this as ${CERTIFICATE_FILE}:`, server.cert]),
    'The certificate is self-signed and short-lived. To trust it:',
    `  ringstack get --cacert ${shellQuote(file ?? CERTIFICATE_FILE)} ${url}`,
    `  ${chromium.join(' ')} ${url}`,
  ];
}
