/** The settings that both sides have: from our options, from node:tls's, and from the process's defaults. */
import tls, { type SecureContextOptions, type SecureVersion } from 'node:tls';
import { toError } from '../common/errors.ts';
import { OTHER_RUNTIME, requireNode, warnOfFailure } from '../common/runtime.ts';
import { type Platform, SYSTEM } from '../common/platform.ts';
import type { CipherSuiteName } from '../crypto/provider.ts';
import { CIPHER_SUITES, type CipherSuite } from '../crypto/suites.ts';
import { canLoadKem, type Group, GROUPS, hasNativeKem } from './key-exchange.ts';
import { type KeyLog, keyLogFromEnvironment } from './key-log.ts';
import { type GroupName, invalidOption, type Role } from './session.ts';

export interface TlsOptions {
  /** Application protocols, most wanted first. */
  alpn: readonly string[];
  /** Most wanted first; the server's order decides. By default all three, AES-128-GCM first. */
  cipherSuites?: readonly CipherSuiteName[];
  /**
   * Key exchange groups, most wanted first. By default X25519, P-256 and P-384, which a server puts after
   * X25519MLKEM768. A client sends a share of the first, and of the second too if the first is X25519MLKEM768.
   */
  groups?: readonly GroupName[];
  /** As in node:tls. Its TLS 1.3 suites, if it names any, narrow `cipherSuites`. */
  ciphers?: string;
  /** As in node:tls. It narrows `groups`. */
  ecdhCurve?: string;
  /** Is given each secret as a key log line. By default they go to the file that SSLKEYLOGFILE names. */
  keyLog?: KeyLog;
  /** 0-RTT: a client that resumes a session sends data with its first flight, and a server takes it. Default false. */
  earlyData?: boolean;
  /** QUIC is always TLS 1.3, so this matters only over TCP: to a server's `http2`, and to `fallback`. */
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

/** Path validation runs at this level of OpenSSL's, and our algorithms meet it. */
export const SECURITY_LEVEL = 2;

const GROUP_ALIASES: Readonly<Record<string, GroupName>> = {
  x25519mlkem768: 'X25519MLKEM768',
  x25519: 'X25519',
  'p-256': 'P-256',
  prime256v1: 'P-256',
  secp256r1: 'P-256',
  'p-384': 'P-384',
  secp384r1: 'P-384',
};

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
    keyLog: options.keyLog ? warnIfRejected('keyLog', options.keyLog) : keyLogFromEnvironment(),
    earlyData,
    platform,
  };
}

/** The node:tls of Deno and Bun ignores some of these, and is not known to check that a client holds its key. */
// prettier-ignore
const NODE_ONLY_OVER_TCP = [
  'requestCert', 'cipherSuites', 'ciphers', 'groups', 'ecdhCurve', 'secureOptions', 'dhparam', 'sessionTimeout', 'keyLog',
];

/** `feature` is the option that turns TCP on. */
export function checkTcpOptions(options: object, feature: string): void {
  for (const name of NODE_ONLY_OVER_TCP)
    if (Reflect.get(options, name)) requireNode(`${name} with ${feature}`);
}

/** What holds node:tls to the same versions and algorithms. Its `ecdhCurve` is empty if it has none of `groups`. */
export function nodeTlsPolicy(
  options: Partial<TlsOptions> & Pick<SecureContextOptions, 'secureOptions'>,
  { suites, groups }: Settings,
): SecureContextOptions {
  const { minVersion, maxVersion, secureOptions } = options;
  const names = (chosen: readonly { name: string }[]): string => chosen.map(({ name }) => name).join(':');
  const nodeGroups = groups.filter(({ name }) => hasNativeKem || name !== 'X25519MLKEM768');
  return {
    minVersion,
    maxVersion,
    secureOptions,
    // A list of TLS 1.3's suites alone also rules out TLS 1.2.
    ciphers: options.cipherSuites ? names(suites) : options.ciphers,
    ecdhCurve:
      options.groups || nodeGroups.length === 0 ? names(nodeGroups) : (options.ecdhCurve ?? undefined),
  };
}

/** What one of Node's lists says. With no `listed`, it leaves all that it does not exclude. */
interface Restriction {
  readonly source: string;
  readonly listed: readonly string[];
  readonly excluded: readonly string[];
}

/** Splits a list of OpenSSL's, once node:tls has agreed that it is one. */
function entriesOf(option: 'ciphers' | 'ecdhCurve', list: string): string[] {
  try {
    tls.createSecureContext({ ca: [], [option]: list });
  } catch (thrown) {
    throw invalidOption(`${option} is not a list that node:tls takes: ${toError(thrown).message}`);
  }
  return list.split(/[:/]/);
}

/** Deno's list has TLS 1.3's AES suites under names that mean older suites to Node. */
function defaultCiphers(): string {
  const list = tls.DEFAULT_CIPHERS;
  if (!OTHER_RUNTIME || list.includes('TLS_AES')) return list;
  return list.replace(/(?<=^|:)AES(\d+)-GCM-/g, 'TLS_AES_$1_GCM_');
}

function cipherRestriction(given: string | undefined): Restriction {
  const list = given || defaultCiphers();
  const source = given ? 'ciphers' : 'tls.DEFAULT_CIPHERS (--tls-cipher-list)';
  const entries = given ? entriesOf('ciphers', given) : list.split(':');
  if ([...list.matchAll(/@SECLEVEL=(\d)/g)].some(([, level]) => Number(level) > SECURITY_LEVEL))
    throw invalidOption(`${source} asks for a @SECLEVEL above ${SECURITY_LEVEL}, which is not supported.`);
  const named = entries.filter((entry) => entry.startsWith('TLS_'));
  // The process's list says which suites may be used, but its order would put a slower one first.
  const rank = (name: string): number => (given ? 0 : Object.keys(CIPHER_SUITES).indexOf(name));
  return {
    source,
    listed: named.sort((a, b) => rank(a) - rank(b)),
    excluded: entries.filter((entry) => entry.startsWith('!')).map((entry) => entry.slice(1)),
  };
}

function groupRestriction(given: string | undefined): Restriction | undefined {
  const list = given ?? tls.DEFAULT_ECDH_CURVE;
  if (list === 'auto') return undefined;
  const entries = entriesOf('ecdhCurve', list).map((entry) => entry.toLowerCase().replace(/[*?]/g, ''));
  const kept = entries.filter((entry) => !entry.startsWith('-'));
  const ourName = (entry: string): string => GROUP_ALIASES[entry.replace(/^-/, '')] ?? entry;
  return {
    source: given ? 'ecdhCurve' : 'tls.DEFAULT_ECDH_CURVE',
    listed: kept.includes('default') ? [] : kept.map(ourName),
    excluded: entries.filter((entry) => entry.startsWith('-')).map(ourName),
  };
}

function choose<T>(
  option: string,
  known: Readonly<Record<string, T>>,
  names: readonly string[] | undefined,
  restriction: Restriction | undefined,
): T[] {
  const all = Object.keys(known);
  const isList = (value: unknown): boolean => Array.isArray(value) && value.length > 0;
  if (names !== undefined && !(isList(names) && names.every((name) => all.includes(name))))
    throw invalidOption(`${option} must list some of ${all.join(', ')}, but is ${JSON.stringify(names)}.`);
  const { source, listed = [], excluded = [] } = restriction ?? {};
  const allowed = (listed.length > 0 ? listed : all).filter(
    (name) => all.includes(name) && !excluded.includes(name),
  );
  const chosen = (names ?? allowed).filter((name) => allowed.includes(name));
  if (chosen.length === 0) throw invalidOption(`${source} allows none of ${(names ?? all).join(', ')}.`);
  return [...new Set(chosen)].map((name) => known[name]);
}

function chooseSuites({ cipherSuites, ciphers }: TlsOptions): CipherSuite[] {
  return choose('cipherSuites', CIPHER_SUITES, cipherSuites, cipherRestriction(ciphers));
}

function chooseGroups({ groups, ecdhCurve }: TlsOptions, role: Role): Group[] {
  const restriction = groupRestriction(ecdhCurve);
  const chosen = choose('groups', GROUPS, groups, restriction);
  const hybrid = GROUPS.X25519MLKEM768;
  const isNamed = groups !== undefined || restriction?.listed.includes(hybrid.name) || chosen.length === 1;
  // For a client the hybrid costs CPU time and a second datagram, whether or not the server takes it.
  if (!isNamed && !(role === 'server' && canLoadKem())) return chosen.filter((group) => group !== hybrid);
  if (chosen.includes(hybrid) && !canLoadKem())
    throw invalidOption(
      'groups has X25519MLKEM768, which needs Node 24.7, or `npm install @noble/post-quantum`.',
    );
  return chosen;
}

/** Nothing waits for a callback that is async, so its failure can only be a warning. */
export function warnIfRejected<T>(name: string, callback: (value: T) => unknown): (value: T) => void {
  const warn = (cause: unknown): void => warnOfFailure(name, cause);
  return (value) => void Promise.resolve(callback(value)).catch(warn);
}
