/** Decides whether a certificate chain proves that a peer is who it claims to be. */
import { createHash, type KeyObject, X509Certificate } from 'node:crypto';
import type { DetailedPeerCertificate } from 'node:tls';
import tls from 'node:tls';
import { RingstackError, toError } from '../../common/errors.ts';
import { environment, lazy, OTHER_RUNTIME } from '../../common/runtime.ts';
import type { Authentication } from '../saved-session.ts';
import { invalidOption, type Role } from '../session.ts';
import { kindOfKey, schemesFor } from '../signatures.ts';
import { uint } from '../wire.ts';
import { maySign } from './der.ts';
import { checkHost } from './names.ts';
import { OwnValidator } from './own-validation.ts';
import { isForServers, PathValidator, type Rules, type Validator } from './path-validation.ts';
import { type CertificateEntry, type Pem, readCertificateEntries, readRevocationLists } from './pem.ts';
import { type Refusal, refuse } from './refusals.ts';

export interface TrustOptions {
  /** The certificates to trust, as PEM, in place of Node's roots. The marks of a TRUSTED CERTIFICATE are obeyed. */
  ca?: Pem | readonly Pem[];
  /** Revocation lists. As in node:tls, every CA on the path must then have one. */
  crl?: Pem | readonly Pem[];
  /**
   * Whether a trusted certificate need not be a root. Default: true for those of `ca`. Node 21 to 22.8 lacks this, so
   * there it is imitated: not with `crl`, and without checking a lone trusted leaf for unknown critical extensions.
   */
  allowPartialTrustChain?: boolean;
  /** Accepts any certificate, which lets anyone on the path pose as the server. */
  insecure?: boolean;
  /** node:tls's name: `false` is `insecure`. */
  rejectUnauthorized?: boolean;
}

export interface Verdict extends Authentication {
  /** The leaf's key, which must now sign the handshake. */
  readonly key: KeyObject;
}

const MAX_CHAIN_LENGTH = 32;
/** A verdict is remembered, since validating a path costs more than all the rest of a handshake. */
const VERDICT_LIFETIME_MS = 60_000;
const MAX_VERDICTS = 64;
/** RFC 8446 §4.6.1: resuming again and again must not stretch one proof for ever. */
const PROOF_LIFETIME_MS = 7 * 24 * 60 * 60 * 1000;

/** OpenSSL's words, since Node has no code for several of them. */
const PATH_PROBLEMS: readonly [RegExp, Refusal][] = [
  [/revoked/, 'REVOKED'],
  [/CRL/, 'REVOCATION_UNKNOWN'],
  [/rejected/, 'DISTRUSTED'],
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

export function digestOf(parts: readonly Pem[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(uint(4, Buffer.byteLength(part))).update(part);
  return hash.digest('base64');
}

/** Forgets the oldest entry to make room. */
export function remember<T>(cache: Map<string, T>, limit: number, key: string, value: T): T {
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

/** OpenSSL tells only of the last problem that it met, and "purpose" comes after three more telling ones. */
function reasonFor(
  problem: string,
  certificates: readonly X509Certificate[],
  anchors: readonly CertificateEntry[],
): Refusal {
  const reason = PATH_PROBLEMS.find(([words]) => words.test(problem))?.[1] ?? 'INVALID';
  if (reason !== 'PURPOSE') return reason;
  const issuers = [...certificates, ...anchors.map(({ certificate }) => certificate)].filter(
    (candidate) =>
      !candidate.raw.equals(certificates[0].raw) &&
      certificates.some(({ issuer }) => issuer === candidate.subject),
  );
  if (issuers.some(({ ca }) => !ca)) return 'ISSUER_NOT_CA';
  if (!maySign(certificates[0].raw)) return 'KEY_USAGE';
  const isMarked = anchors.some(({ certificate, marked }) => marked && issuers.includes(certificate));
  return isMarked && certificates.every(isForServers) ? 'DISTRUSTED' : reason;
}

function detailOf(reason: Refusal, problem: string, chain: readonly X509Certificate[]): string | undefined {
  const [{ validFrom, validTo }] = chain;
  switch (reason) {
    case 'EXPIRED':
      return Date.parse(validTo) <= Date.now() ? `on ${validTo}` : 'a CA above it has';
    case 'NOT_YET_VALID':
      return Date.parse(validFrom) > Date.now() ? `until ${validFrom}` : 'a CA above it is not';
    case 'UNKNOWN_ISSUER':
      return `issued by ${chain.at(-1)!.issuer}`;
    default:
      return ['REVOCATION_UNKNOWN', 'WEAK', 'INVALID'].includes(reason) ? problem : undefined;
  }
}

/** Deno and Bun have `verifyError` too, but it would be asked before they had seen the chain. */
const newValidator = (rules: Rules): Validator => new (OTHER_RUNTIME ? OwnValidator : PathValidator)(rules);

/** For describing a chain where nobody is trusted. */
const withoutAnchors = lazy(() => newValidator({ anchors: [] }));

export class Trust {
  /** Equal for equal roots, also in another process. */
  readonly id: string;
  /** Absent if any certificate will do. */
  readonly #validator: Validator | undefined;
  readonly #verdicts = new Map<string, { verdict: Verdict; from: number; until: number }>();

  constructor(id: string, validator?: Validator) {
    this.id = id;
    this.#validator = validator;
  }

  get verifies(): boolean {
    return this.#validator !== undefined;
  }

  /** Work that the first check will need, if that is still to be done. */
  get warmUp(): (() => void) | undefined {
    const validator = this.#validator;
    return validator?.isCold ? () => validator.warmUp() : undefined;
  }

  /** Empty for Node's own roots. */
  get anchors(): readonly CertificateEntry[] {
    return this.#validator?.anchors ?? [];
  }

  /** The leaf as node:tls shows it, linked to its issuers. */
  describe(chain: readonly Uint8Array[]): DetailedPeerCertificate {
    const described = (this.#validator ?? withoutAnchors()).describe(parseChain(chain).certificates);
    if (!described) throw refuse('MALFORMED');
    return described;
  }

  /** `chain` is DER, leaf first. With no `host`, any name will do. Throws a `TlsError` that names the reason. */
  check(chain: readonly Uint8Array[], host: string | undefined, now = Date.now()): Verdict {
    const name = digestOf([host ?? '', ...chain]);
    const known = this.#verdicts.get(name);
    if (known && known.from <= now && now < known.until) return known.verdict;

    const verdict = this.#judge(chain, host, now);
    const until = Math.min(now + VERDICT_LIFETIME_MS, verdict.validUntil);
    return remember(this.#verdicts, MAX_VERDICTS, name, { verdict, from: now, until }).verdict;
  }

  #judge(chain: readonly Uint8Array[], host: string | undefined, now: number): Verdict {
    const { certificates, key, signs } = parseChain(chain);
    if (schemesFor(key).length === 0) throw refuse('KEY_TYPE', kindOfKey(key));
    if (!this.#validator) return { chain, key, validUntil: now + PROOF_LIFETIME_MS };

    const problem = this.#validator.problemWith(certificates);
    if (problem !== undefined) {
      const reason = reasonFor(problem, certificates, this.anchors);
      throw refuse(reason, detailOf(reason, problem, certificates));
    }
    if (!signs) throw refuse('KEY_USAGE');
    if (host !== undefined) checkHost(certificates[0], host);
    // A spare certificate that has already expired was not on the path.
    const expiries = certificates.map(({ validTo }) => Date.parse(validTo)).filter((expiry) => expiry >= now);
    return { chain, key, validUntil: Math.min(now + PROOF_LIFETIME_MS, ...expiries) };
  }
}

/** From Node 22.19 and 24.5. */
interface ChangeableRoots {
  setDefaultCACertificates?: unknown;
  getCACertificates(): readonly string[];
}

const MAX_TRUSTS = 16;
const trusts = new Map<string, { trust: Trust; roots: unknown }>();

export const trustInAnyone = new Trust('insecure');

const warnOfEnvironment = lazy(() => {
  process.emitWarning(
    'ringstack verifies certificates in spite of NODE_TLS_REJECT_UNAUTHORIZED=0. Give `ca` or `insecure`.',
    { code: 'RINGSTACK_STILL_VERIFYING' },
  );
  return true;
});

/** The same object until `tls.setDefaultCACertificates` is called. */
function defaultRoots(): readonly string[] | undefined {
  const node = tls as unknown as ChangeableRoots;
  try {
    return node.setDefaultCACertificates ? node.getCACertificates() : undefined;
  } catch (cause) {
    const problem = `cannot read the roots of ${OTHER_RUNTIME ?? 'Node'}, so give \`ca\`: ${toError(cause).message}`;
    throw new RingstackError('ERR_TLS_CANNOT_VERIFY', problem, { cause });
  }
}

function filesOf(option: string, value: Pem | readonly Pem[] | undefined): Pem[] {
  const files = [value ?? []].flat();
  if (files.every((file) => typeof file === 'string' || file instanceof Uint8Array)) return files;
  throw invalidOption(`${option} must be the contents of one or more PEM files, as strings or bytes.`);
}

function isInsecure({ insecure, rejectUnauthorized }: TrustOptions): boolean {
  if (typeof insecure === 'boolean' && insecure === rejectUnauthorized)
    throw invalidOption(`insecure and rejectUnauthorized are both ${insecure}, and so disagree. Give one.`);
  return insecure === true || rejectUnauthorized === false;
}

/** Whom one side trusts. Each set of roots is parsed once. */
export function trustFrom(options: TrustOptions, holder: Role = 'server'): Trust {
  if (isInsecure(options)) return trustInAnyone;
  if (environment('NODE_TLS_REJECT_UNAUTHORIZED') === '0') warnOfEnvironment();
  const [ca, crl] = [filesOf('ca', options.ca), filesOf('crl', options.crl)];
  const hasCa = ca.length > 0;
  if (options.ca && !hasCa)
    throw invalidOption('ca must be the contents of one or more PEM files, but is empty.');
  // As in curl, a certificate that the user names is trusted even if it is not a root.
  const partial = Boolean(options.allowPartialTrustChain ?? hasCa);

  const id = hasCa ? digestOf(ca) : `roots ${environment('NODE_EXTRA_CA_CERTS') ?? ''}`;
  const key = `${holder} ${id} ${partial} ${digestOf(crl)}`;
  const roots = hasCa ? undefined : defaultRoots();
  const known = trusts.get(key);
  if (known && known.roots === roots) return known.trust;
  const validator = newValidator({
    anchors: hasCa ? ca.flatMap((file) => readCertificateEntries(file, 'ca')) : undefined,
    roots,
    formerRoots: () => (roots && roots !== defaultRoots() ? [...roots] : undefined),
    revocationLists: crl.flatMap(readRevocationLists),
    partial,
    holder,
  });
  return remember(trusts, MAX_TRUSTS, key, { trust: new Trust(id, validator), roots }).trust;
}
