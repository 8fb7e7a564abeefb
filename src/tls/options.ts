/** The settings that both sides have. */
import { RingstackError } from '../common/errors.ts';
import type { CipherSuiteName } from '../crypto/provider.ts';
import { CIPHER_SUITES, type CipherSuite } from '../crypto/suites.ts';
import { type Group, type GroupName, GROUPS } from './key-exchange.ts';
import { type KeyLog, keyLogFromEnvironment } from './key-log.ts';

export interface TlsOptions {
  /** Application protocols, most wanted first. */
  alpn: readonly string[];
  /** Most wanted first; the server's order decides. By default all three, AES-128-GCM first. */
  cipherSuites?: readonly CipherSuiteName[];
  /** Key exchange groups, most wanted first. By default X25519, P-256 and P-384. */
  groups?: readonly GroupName[];
  /** Is given each secret as a key log line. By default they go to the file that SSLKEYLOGFILE names. */
  keyLog?: KeyLog;
}

export interface Settings {
  readonly alpn: readonly string[];
  readonly suites: readonly CipherSuite[];
  readonly groups: readonly Group[];
  readonly keyLog: KeyLog | undefined;
}

export function invalidOption(message: string): RingstackError {
  return new RingstackError('ERR_TLS_INVALID_OPTION', message);
}

function listOption(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [];
}

function choose<T>(option: string, names: readonly string[] | undefined, known: Record<string, T>): T[] {
  if (names === undefined) return Object.values(known);
  if (listOption(names).length > 0 && names.every((name) => Object.hasOwn(known, name))) {
    return [...new Set(names)].map((name) => known[name]);
  }
  throw invalidOption(
    `${option} must list some of ${Object.keys(known).join(', ')}, but is ${JSON.stringify(names)}.`,
  );
}

export function settingsFrom(options: TlsOptions): Settings {
  const fits = (name: unknown): boolean =>
    typeof name === 'string' && name !== '' && Buffer.byteLength(name) <= 255;
  if (listOption(options.alpn).length === 0 || !options.alpn.every(fits)) {
    throw invalidOption(
      `alpn must list protocol names of 1 to 255 bytes, such as ["h3"], but is ${JSON.stringify(options.alpn)}.`,
    );
  }
  if (options.keyLog !== undefined && typeof options.keyLog !== 'function')
    throw invalidOption('keyLog must be a function that takes a line. To name a file, set SSLKEYLOGFILE.');
  return {
    alpn: [...options.alpn],
    suites: choose('cipherSuites', options.cipherSuites, CIPHER_SUITES),
    groups: choose('groups', options.groups, GROUPS),
    keyLog: options.keyLog ?? keyLogFromEnvironment(),
  };
}
