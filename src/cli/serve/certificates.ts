/** The certificates of `serve`: the files that it follows while it runs, or else a self-signed one. */
import { chmodSync, mkdtempSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { networkInterfaces, tmpdir } from 'node:os';
import { join } from 'node:path';
import { toError } from '../../common/errors.ts';
import { warn } from '../../common/messages.ts';
import { formatAddress } from '../../common/runtime.ts';
import { selfSignedNames } from '../../http/server/credentials.ts';
import { loadIdentity } from '../../tls/x509/identity.ts';
import { readCertificates } from '../../tls/x509/pem.ts';
import { selfSignedCertificate } from '../../tls/x509/self-signed.ts';
import type { CertificateOptions } from '../../tls/x509/store.ts';
import type { ServerFacts } from '../../workers/protocol.ts';
import { readFlagFile } from '../flags/arguments.ts';
import { type IdentityFlags, readIdentities } from '../flags/identity.ts';

/** Polled, since a watch stays with a link's old target, and hears nothing on a network file system. */
const POLL_MS = 1000;
const WILDCARDS = ['0.0.0.0', '::'];
const CERTIFICATE_FILE = 'cert.pem';

/** Differs when the file, or a link on the way to it, has changed. Empty for what is not a regular file. */
function versionOf(path: string): string {
  try {
    const stats = statSync(path);
    return stats.isFile() ? [stats.dev, stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join() : '';
  } catch {
    return 'missing';
  }
}

export class CertificateFiles {
  /** What the files held at the start. Undefined if the flags name no certificate. */
  readonly first: CertificateOptions | undefined;

  readonly #flags: IdentityFlags;
  /** What each file was when it was last read. A pipe can be read only once. */
  readonly #files = new Map<string, { version: string; bytes?: Buffer }>();
  #chains: string[] = [];
  /** The warning to give when each certificate in use expires. */
  readonly #expiries = new Map<string, number>();
  #problem: string | undefined;

  constructor(flags: IdentityFlags) {
    this.#flags = flags;
    const options = this.#read();
    this.first = this.#chains.length > 0 ? options : undefined;
  }

  /** Calls `use` with each new set whose keys all match. `served` is the chain in use, which may be self-signed. */
  follow(served: string, use: (options: CertificateOptions) => void): void {
    this.#checkDates(this.first ? this.#chains : [served]);
    setInterval(() => {
      this.#poll(use);
      this.#warnOfExpired();
    }, POLL_MS).unref();
  }

  #poll(use: (options: CertificateOptions) => void): void {
    const hasChanged = [...this.#files].some(([path, { version }]) => version && versionOf(path) !== version);
    // A failure may pass with no change in a file, as when descriptors ran out.
    if (!hasChanged && this.#problem === undefined) return;
    try {
      const before = this.#chains.join();
      const fresh = this.#read();
      if (this.#chains.join() === before && this.#problem === undefined) return;
      use(fresh);
      this.#problem = undefined;
      warn('the certificate files have changed, and new connections use them.');
      this.#checkDates(this.#chains);
    } catch (error) {
      const { message } = toError(error);
      if (message !== this.#problem) warn(`the old certificate stays in use: ${message}`);
      this.#problem = message;
    }
  }

  #read(): CertificateOptions {
    const identities = readIdentities(this.#flags, (flag, path) =>
      path === undefined ? path : this.#contentOf(flag, path),
    );
    this.#chains = identities.map((identity, at) => {
      try {
        return loadIdentity(identity).chain.join('');
      } catch (thrown) {
        const error = toError(thrown);
        if (identities.length > 1)
          error.message = `${(this.#flags.cert ?? this.#flags.pfx)![at]}: ${error.message}`;
        throw error;
      }
    });
    const [first, ...others] = identities;
    return { ...first, certificates: others.length > 0 ? others : undefined };
  }

  #contentOf(flag: string, path: string): Buffer | undefined {
    // Taken first, so that a change during the reading is seen next time.
    const version = versionOf(path);
    const known = this.#files.get(path);
    if (known && (!known.version || known.version === version)) return known.bytes;
    if (known && !version) throw new Error(`${flag} ${path} is not a regular file.`);
    const bytes = readFlagFile(flag, path);
    this.#files.set(path, { version, bytes });
    return bytes;
  }

  /** Clients refuse a certificate that is outside its dates, and its server would never hear why. */
  #checkDates(chains: string[]): void {
    this.#expiries.clear();
    for (const chain of chains) {
      for (const [index, { validFrom, validTo, subject }] of readCertificates(chain, 'cert').entries()) {
        const which = index === 0 ? 'the certificate' : `the certificate of its CA ${subject}`;
        if (Date.parse(validFrom) > Date.now())
          warn(
            `${which} is not valid until ${validFrom}, so clients may refuse it. Check this machine's clock.`,
          );
        this.#expiries.set(
          `${which} expired on ${validTo}, so clients may refuse it. Renew it.`,
          Date.parse(validTo),
        );
      }
    }
    this.#warnOfExpired();
  }

  #warnOfExpired(): void {
    for (const [warning, time] of this.#expiries)
      if (time <= Date.now() && this.#expiries.delete(warning)) warn(warning);
  }
}

function ownAddresses(): string[] {
  const entries = Object.values(networkInterfaces()).flatMap((list = []) => list);
  return entries.map(({ address }) => address);
}

/** It has every name by which a client may reach a server that listens on `host`. */
export async function selfSignedFor(host: string): Promise<CertificateOptions> {
  const names = [...selfSignedNames(host), ...(WILDCARDS.includes(host) ? ownAddresses() : [])];
  const { cert, key } = await selfSignedCertificate(names);
  return { cert, key };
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
