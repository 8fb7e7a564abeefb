/** The certificate files of `serve`, which it follows while it runs. */
import { statSync } from 'node:fs';
import { toError } from '../../common/errors.ts';
import { warn } from '../../common/messages.ts';
import type { CertificateOptions } from '../../tls/x509/store.ts';
import { loadIdentity } from '../../tls/x509/identity.ts';
import { readFlagFile } from '../flags/arguments.ts';
import { type IdentityFlags, readIdentities } from '../flags/identity.ts';
import { warnOfDates } from './expiry.ts';

/** Polled, since a watch stays with a link's old target, and hears nothing on a network file system. */
const POLL_MS = 1000;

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
  /** The newest that could be used. Empty if the flags name no certificate. */
  options: CertificateOptions;

  readonly #flags: IdentityFlags;
  /** What each file was when it was last read. A pipe can be read only once. */
  readonly #files = new Map<string, { version: string; bytes?: Buffer }>();
  #chains: string[] = [];
  #stopWarnings: (() => void)[] = [];
  #problem: string | undefined;

  constructor(flags: IdentityFlags) {
    this.#flags = flags;
    this.options = this.#read();
  }

  /** Calls `use` with each new set whose keys all match. `served` is the chain in use, which may be self-signed. */
  follow(served: string, use: (options: CertificateOptions) => void): void {
    if (this.#files.size === 0) return void warnOfDates(served);
    this.#watchDates();
    setInterval(() => this.#poll(use), POLL_MS).unref();
  }

  #poll(use: (options: CertificateOptions) => void): void {
    const hasChanged = [...this.#files].some(([path, { version }]) => version && versionOf(path) !== version);
    // A failure may pass with no change in a file, as when descriptors ran out.
    if (!hasChanged && this.#problem === undefined) return;
    try {
      const before = this.#chains.join();
      this.options = this.#read();
      if (this.#chains.join() === before && this.#problem === undefined) return;
      use(this.options);
      this.#problem = undefined;
      warn('the certificate files have changed, and new connections use them.');
      this.#watchDates();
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

  #watchDates(): void {
    for (const stop of this.#stopWarnings) stop();
    this.#stopWarnings = this.#chains.map(warnOfDates);
  }
}
