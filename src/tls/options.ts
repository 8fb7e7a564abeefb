/** The settings that both sides have. */
import tls, { type SecureVersion } from 'node:tls';
import { type Platform, SYSTEM } from '../common/platform.ts';
import type { CipherSuite } from '../crypto/suites.ts';
import { type AlgorithmOptions, chooseGroups, chooseSuites } from './algorithms.ts';
import type { Group } from './key-exchange.ts';
import { type KeyLog, keyLogFromEnvironment } from './key-log.ts';
import { invalidOption, type Role } from './session.ts';

export interface TlsOptions extends AlgorithmOptions {
  /** Application protocols, most wanted first. */
  alpn: readonly string[];
  /** Is given each secret as a key log line. By default they go to the file that SSLKEYLOGFILE names. */
  keyLog?: KeyLog;
  /** 0-RTT: a client that resumes a session sends data with its first flight, and a server takes it. Default false. */
  earlyData?: boolean;
  /** QUIC is always TLS 1.3, so this matters only to a TCP listener beside it. */
  minVersion?: SecureVersion;
  maxVersion?: 'TLSv1.3';
}

export interface Settings {
  readonly alpn: readonly string[];
  readonly suites: readonly CipherSuite[];
  readonly groups: readonly Group[];
  readonly keyLog: KeyLog | undefined;
  readonly earlyData: boolean;
  readonly platform: Platform;
}

export function settingsFrom(options: TlsOptions, role: Role, platform = SYSTEM): Settings {
  const { alpn } = options;
  const fits = (name: unknown): boolean =>
    typeof name === 'string' && name !== '' && Buffer.byteLength(name) <= 255;
  if (!(Array.isArray(alpn) && alpn.length > 0 && alpn.every(fits))) {
    throw invalidOption(
      `alpn must list protocol names of 1 to 255 bytes, such as ["h3"], but is ${JSON.stringify(alpn)}.`,
    );
  }
  if (options.keyLog !== undefined && typeof options.keyLog !== 'function')
    throw invalidOption('keyLog must be a function that takes a line. To name a file, set SSLKEYLOGFILE.');
  const earlyData = options.earlyData ?? false;
  if (typeof earlyData !== 'boolean') throw invalidOption('earlyData must be true or false.');
  if ((options.maxVersion ?? tls.DEFAULT_MAX_VERSION) !== 'TLSv1.3') {
    throw invalidOption(
      "tls.DEFAULT_MAX_VERSION (--tls-max-v1.2) rules out TLS 1.3, which QUIC needs. Give maxVersion: 'TLSv1.3'.",
    );
  }
  return {
    alpn: [...options.alpn],
    suites: chooseSuites(options),
    groups: chooseGroups(options, role),
    keyLog: options.keyLog ?? keyLogFromEnvironment(),
    earlyData,
    platform,
  };
}
