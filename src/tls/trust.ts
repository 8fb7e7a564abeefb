/** Decides whether a certificate chain proves that a server is the host that we meant. */
import { createHash, type KeyObject, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import type { SecureContext } from 'node:tls';
import { maySign } from './key-usage.ts';
import { invalidOption } from './options.ts';
import { pathProblem, validationContext } from './path-validation.ts';
import { type Pem, readCertificates } from './pem.ts';
import { type Refusal, refuse } from './refusals.ts';
import type { Authentication } from './saved-session.ts';
import type { TlsError } from './session.ts';
import { kindOfKey, schemesFor } from './signatures.ts';
import { uint } from './wire.ts';

export interface Verdict extends Authentication {
  /** The leaf's key, which must now sign the handshake. */
  readonly key: KeyObject;
}

export interface Trust {
  /** Equal for equal settings, also in another process. */
  readonly id: string;
  /** `chain` is DER, leaf first. Throws a `TlsError` that names the reason. */
  check(chain: readonly Uint8Array[], host: string): Verdict;
}

const MAX_CHAIN_LENGTH = 32;
/** A verdict is remembered, since validating a path costs more than all the rest of a handshake. */
const VERDICT_LIFETIME_MS = 60_000;
const MAX_VERDICTS = 64;
const MAX_TRUSTS = 16;
/** RFC 8446 §4.6.1: resuming again and again must not stretch one proof for ever. */
const PROOF_LIFETIME_MS = 7 * 24 * 60 * 60 * 1000;

/** OpenSSL's words, since Node has no code for several of them. */
const PATH_PROBLEMS: readonly [RegExp, Refusal][] = [
  [/has expired/, 'EXPIRED'],
  [/not yet valid/, 'NOT_YET_VALID'],
  [/in certificate chain|issuer certificate|first certificate/, 'UNKNOWN_ISSUER'],
  [/self.signed/, 'SELF_SIGNED'],
  [/signature failure/, 'BAD_SIGNATURE'],
  [/invalid CA|certificate signing/, 'ISSUER_NOT_CA'],
  [/path length/, 'PATH_TOO_LONG'],
  [/subtree|name constraint/, 'NAME_CONSTRAINT'],
  [/purpose/, 'PURPOSE'],
  [/critical extension/, 'CRITICAL_EXTENSION'],
  [/too weak/, 'WEAK'],
];

function digestOf(parts: readonly Pem[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(uint(4, Buffer.byteLength(part))).update(part);
  return hash.digest('base64');
}

/** Forgets the oldest entry to make room. */
function remember<T>(cache: Map<string, T>, limit: number, key: string, value: T): T {
  if (cache.size >= limit) cache.delete(cache.keys().next().value as string);
  cache.set(key, value);
  return value;
}

function parseChain(chain: readonly Uint8Array[]): {
  certificates: X509Certificate[];
  key: KeyObject;
  signs: boolean;
} {
  if (chain.length > MAX_CHAIN_LENGTH) throw refuse('INVALID', `its chain is over ${MAX_CHAIN_LENGTH} long`);
  try {
    const certificates = chain.map((der) => {
      const certificate = new X509Certificate(der);
      // Node would also take PEM, or bytes after the end.
      if (!certificate.raw.equals(der)) throw new Error('not DER');
      return certificate;
    });
    return { certificates, key: certificates[0].publicKey, signs: maySign(chain[0]) };
  } catch {
    throw refuse('MALFORMED');
  }
}

/** OpenSSL tells only of the last problem that it met, and "purpose" comes after two more telling ones. */
function reasonFor(
  problem: string,
  certificates: readonly X509Certificate[],
  anchors: readonly X509Certificate[],
): Refusal {
  const reason = PATH_PROBLEMS.find(([words]) => words.test(problem))?.[1] ?? 'INVALID';
  if (reason !== 'PURPOSE') return reason;
  const issuers = [...certificates, ...anchors].filter(
    (candidate) =>
      !candidate.raw.equals(certificates[0].raw) &&
      certificates.some(({ issuer }) => issuer === candidate.subject),
  );
  if (issuers.some(({ ca }) => !ca)) return 'ISSUER_NOT_CA';
  return maySign(certificates[0].raw) ? reason : 'KEY_USAGE';
}

function refuseForPath(
  problem: string,
  certificates: readonly X509Certificate[],
  anchors: readonly X509Certificate[],
): TlsError {
  const reason = reasonFor(problem, certificates, anchors);
  const [leaf] = certificates;
  const now = Date.now();
  switch (reason) {
    case 'EXPIRED':
      return refuse(reason, Date.parse(leaf.validTo) <= now ? `on ${leaf.validTo}` : 'a CA above it has');
    case 'NOT_YET_VALID':
      return refuse(
        reason,
        Date.parse(leaf.validFrom) > now ? `until ${leaf.validFrom}` : 'a CA above it is not',
      );
    case 'UNKNOWN_ISSUER':
      return refuse(reason, `issued by ${certificates[certificates.length - 1].issuer}`);
    case 'WEAK':
    case 'INVALID':
      return refuse(reason, problem);
    default:
      return refuse(reason);
  }
}

function checkHost(leaf: X509Certificate, host: string): void {
  if (isIP(host) ? leaf.checkIP(host) : leaf.checkHost(host, { partialWildcards: false })) return;
  throw refuse('WRONG_HOST', `not ${host} but ${leaf.subjectAltName ?? leaf.subject}`);
}

class CachingTrust implements Trust {
  readonly id: string;
  /** Absent if any certificate will do. */
  readonly #context: SecureContext | undefined;
  readonly #anchors: readonly X509Certificate[];
  readonly #verdicts = new Map<string, { verdict: Verdict; from: number; until: number }>();

  constructor(id: string, context?: SecureContext, anchors: readonly X509Certificate[] = []) {
    this.id = id;
    this.#context = context;
    this.#anchors = anchors;
  }

  check(chain: readonly Uint8Array[], host: string): Verdict {
    const now = Date.now();
    const name = digestOf([host, ...chain]);
    const known = this.#verdicts.get(name);
    if (known && known.from <= now && now < known.until) return known.verdict;

    const verdict = this.#judge(chain, host, now);
    const until = Math.min(now + VERDICT_LIFETIME_MS, verdict.validUntil);
    return remember(this.#verdicts, MAX_VERDICTS, name, { verdict, from: now, until }).verdict;
  }

  #judge(chain: readonly Uint8Array[], host: string, now: number): Verdict {
    const { certificates, key, signs } = parseChain(chain);
    if (schemesFor(key).length === 0) throw refuse('KEY_TYPE', kindOfKey(key));
    if (!this.#context) return { chain, key, validUntil: now + PROOF_LIFETIME_MS };

    const problem = pathProblem(this.#context, certificates);
    if (problem !== undefined) throw refuseForPath(problem, certificates, this.#anchors);
    if (!signs) throw refuse('KEY_USAGE');
    checkHost(certificates[0], host);
    // A spare certificate that has already expired was not on the path.
    const expiries = certificates.map(({ validTo }) => Date.parse(validTo)).filter((expiry) => expiry >= now);
    return { chain, key, validUntil: Math.min(now + PROOF_LIFETIME_MS, ...expiries) };
  }
}

export const trustInAnyone: Trust = new CachingTrust('insecure');

const trusts = new Map<string, Trust>();

/** Trusts `ca`, or without it Node's roots. Each set of roots is parsed once. */
export function trustIn(ca: Pem | readonly Pem[] | undefined): Trust {
  const files = ca === undefined ? undefined : [ca].flat();
  if (
    files &&
    (files.length === 0 || !files.every((file) => typeof file === 'string' || file instanceof Uint8Array))
  ) {
    throw invalidOption('ca must be the contents of one or more PEM files, as strings or bytes.');
  }
  const id = files ? digestOf(files) : `roots ${process.env.NODE_EXTRA_CA_CERTS ?? ''}`;
  const known = trusts.get(id);
  if (known) return known;
  const anchors = files?.flatMap((file) => readCertificates(file, 'ca'));
  return remember(trusts, MAX_TRUSTS, id, new CachingTrust(id, validationContext(anchors), anchors));
}
