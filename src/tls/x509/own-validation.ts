/**
 * Path validation (RFC 5280 §6) for Deno and Bun, whose node:tls judges no chain over memory. The runtime checks the
 * signatures, and the rest is read from the DER. What is not understood is refused. Problems are in OpenSSL's words.
 *
 * It builds the one path that OpenSSL would, and tries no other. So it accepts no more, and its work is linear.
 */
import { constants, verify, X509Certificate } from 'node:crypto';
import tls, { type DetailedPeerCertificate } from 'node:tls';
import { toHex } from '../../common/bytes.ts';
import { lazy, requireNode } from '../../common/runtime.ts';
import type { Role } from '../session.ts';
import { MIN_RSA_BITS, schemesFor } from '../signatures.ts';
import { contentsOf, type Element, elements, encode, insideFirst, SEQUENCE } from './der.ts';
import * as field from './fields.ts';
import type { Rules, Validator } from './path-validation.ts';
import type { CertificateEntry } from './pem.ts';

/** OpenSSL's limit on a certificate's names times a CA's constraints. */
const MAX_NAME_CHECKS = 2 ** 20;
const KEY_CERT_SIGN = 0x04;
const PURPOSES = { server: '2b06010505070301', client: '2b06010505070302' };
const NETSCAPE_TYPES = { server: 0x40, client: 0x80 };
const { KEY_ID, AUTHORITY, CRL_PLACES } = field.Extension;
const MAY_BE_CRITICAL = Object.values(field.Extension).filter(
  (id) => ![KEY_ID, AUTHORITY, CRL_PLACES].includes(id),
);
/** RFC 3779's two and RFC 3820's, which restrict a certificate even where they are not marked as critical. */
const ALWAYS_CRITICAL = ['2b06010505070107', '2b06010505070108', '2b0601050507010e'];
/** An elliptic curve that is spelled out, where RFC 5480 §2.1.1 wants its name. */
const UNNAMED_CURVE = /^30.{2,6}06072a8648ce3d020130/;
const [PERMITTED, EXCLUDED] = [0xa0, 0xa1];
const [AUTHORITY_KEY_ID, AUTHORITY_SERIAL_NUMBER] = [0x80, 0x82];
/** RFC 8398: another kind of name, to which the constraints on email addresses apply. */
const UTF8_MAILBOX = '06082b06010505070809';

interface Link extends field.Fields {
  readonly certificate: X509Certificate;
}

const toLink = (certificate: X509Certificate): Link => ({ certificate, ...field.fieldsOf(certificate.raw) });
const isSelfIssued = ({ subject, issuer }: Link): boolean => subject === issuer;
const isSame = (one: Link, other: Link): boolean => one.certificate.raw.equals(other.certificate.raw);

/** How a certificate was signed, from its AlgorithmIdentifier in hex. Undefined if that is weak or unknown. */
function methodOf(algorithm: string): { kind: string; hash: string | null; padding?: object } | undefined {
  const sha2 = (digit: string, digits: string): string => `sha${[256, 384, 512][digits.indexOf(digit)]}`;
  const rsa = /^06092a864886f70d01010([bcd])/.exec(algorithm);
  if (rsa) return { kind: 'rsa', hash: sha2(rsa[1], 'bcd') };
  const ecdsa = /^06082a8648ce3d04030([234])$/.exec(algorithm);
  if (ecdsa) return { kind: 'ec', hash: sha2(ecdsa[1], '234') };
  // RFC 4055 §3.1: the hash, the same hash for the mask, and the length of the salt.
  const pss =
    /^06092a864886f70d01010a30..a0..30..(060960864801650304020([123]))(?:0500)?a1..30..06092a864886f70d01010830..\1(?:0500)?a2..02..([0-7].{1,3})$/.exec(
      algorithm,
    );
  if (!pss) return algorithm === '06032b6570' ? { kind: 'ed25519', hash: null } : undefined;
  const padding = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: parseInt(pss[3], 16) };
  return { kind: 'rsa', hash: sha2(pss[2], '123'), padding };
}

/** Deno's `X509Certificate.verify` lacks RSA-PSS and some curves. */
function signatureProblem({ certificate, algorithm }: Link, issuer: Link): string | undefined {
  const method = methodOf(algorithm);
  if (!method) return 'signature digest algorithm too weak';
  const [fields, , bits] = field.listIn(certificate.raw)!.map(contentsOf);
  const key = { key: issuer.certificate.publicKey, ...method.padding };
  // A BIT STRING starts with its count of unused bits.
  const isGood = bits[0] === 0 && verify(method.hash, encode(SEQUENCE, fields), key, bits.subarray(1));
  return isGood ? undefined : 'certificate signature failure';
}

/** By its name, its kind of key and §4.2.1.1. No signature is checked. */
function mayHaveIssued(issuer: Link, link: Link): boolean {
  if (issuer.subject !== link.issuer) return false;
  const kind = methodOf(link.algorithm)?.kind;
  if (kind && !issuer.certificate.publicKey.asymmetricKeyType?.startsWith(kind)) return false;
  const keyId = issuer.extensions.get(KEY_ID);
  return (field.listIn(link.extensions.get(AUTHORITY)) ?? []).every(({ tag, contents }) => {
    if (tag === AUTHORITY_KEY_ID) return !keyId || toHex(contents) === toHex(insideFirst(keyId));
    if (tag === AUTHORITY_SERIAL_NUMBER) return toHex(contents) === issuer.serialNumber;
    const name = elements(contents).find((one) => one.tag === field.DIRECTORY_NAME);
    return !name || toHex(insideFirst(name.contents)) === issuer.issuer;
  });
}

const isRoot = (link: Link): boolean => mayHaveIssued(link, link);

function dateProblem({ validity }: Link): string | undefined {
  const [from, until] = validity.map(field.timeOf);
  if (Number.isNaN(from + until)) return 'format error in its dates';
  if (Date.now() < from) return 'certificate is not yet valid';
  return Date.now() < until ? undefined : 'certificate has expired';
}

/** The next step of `path`. One that is valid now comes first. */
function issuerAmong(candidates: readonly Link[], path: readonly Link[]): Link | undefined {
  const issuers = candidates.filter(
    (one) => mayHaveIssued(one, path.at(-1)!) && !path.some((used) => isSame(used, one)),
  );
  return issuers.find((one) => !dateProblem(one)) ?? issuers[0];
}

/** One that cannot be read vouches for nobody. */
function readAnchor(anchor: string | CertificateEntry): Link[] {
  try {
    return [toLink(typeof anchor === 'string' ? new X509Certificate(anchor) : anchor.certificate)];
  } catch {
    return [];
  }
}

export class OwnValidator implements Validator {
  readonly anchors: readonly CertificateEntry[];
  isCold = true;
  readonly #trusted: () => readonly Link[];
  readonly #isPartial: boolean;
  readonly #holder: Role;

  constructor({ anchors, roots, revocationLists = [], partial = false, holder = 'server' }: Rules) {
    if (revocationLists.length > 0) requireNode('crl');
    if (anchors?.some(({ marked }) => marked)) requireNode('a TRUSTED CERTIFICATE in ca');
    this.anchors = anchors ?? [];
    this.#trusted = lazy(() => (anchors ?? roots ?? tls.rootCertificates).flatMap(readAnchor));
    this.#isPartial = partial;
    this.#holder = holder;
  }

  warmUp(): void {
    this.isCold = false;
    this.#trusted();
  }

  problemWith(chain: readonly X509Certificate[]): string | undefined {
    try {
      const path = this.#pathOf(chain);
      return typeof path === 'string' ? path : this.#problemOn(path);
    } catch {
      return 'a field cannot be read';
    }
  }

  describe(chain: readonly X509Certificate[]): DetailedPeerCertificate | undefined {
    // An issuer that was only claimed is left out, since a program may pin it.
    const path = this.problemWith(chain)
      ? [chain[0]]
      : (this.#pathOf(chain) as Link[]).map((link) => link.certificate);
    const shown = path.map((one) => one.toLegacyObject() as DetailedPeerCertificate);
    for (const [at, { subject, issuer }] of path.entries())
      if (at + 1 < path.length || subject === issuer)
        shown[at].issuerCertificate = shown[at + 1] ?? shown[at];
    return shown[0];
  }

  /** From the leaf up, or else why no anchor is reached. A trusted issuer comes before one that was sent. */
  #pathOf(chain: readonly X509Certificate[]): Link[] | string {
    const [leaf, ...sent] = chain.map(toLink);
    const trusted = this.#trusted();
    const mayEndAt = (link: Link): boolean => this.#isPartial || isRoot(link);
    const path = [leaf];
    for (let top = leaf; !isRoot(top); path.push(top)) {
      const issuer = issuerAmong(trusted, path) ?? issuerAmong(trusted.includes(top) ? [] : sent, path);
      if (!issuer) break;
      if (trusted.includes(issuer) && mayEndAt(issuer)) return [...path, issuer];
      top = issuer;
    }
    if (mayEndAt(leaf) && trusted.some((one) => isSame(one, leaf))) return path;
    return isRoot(leaf) ? 'self-signed certificate' : 'unable to get issuer certificate';
  }

  /** From the anchor down, so that nothing is worked on before its issuer has vouched for it. */
  #problemOn(path: readonly Link[]): string | undefined {
    for (const [at, link] of [...path.entries()].reverse()) {
      const issuer = path.at(at + 1);
      const problem =
        (issuer && signatureProblem(link, issuer)) ??
        dateProblem(link) ??
        keyProblem(link) ??
        (at > 0 ? problemAsIssuer(link, path.slice(0, at), !issuer) : undefined) ??
        extensionProblem(link, this.#holder, at === 0);
      if (problem) return problem;
    }
    return undefined;
  }
}

function keyProblem({ certificate: { publicKey }, keyInfo }: Link): string | undefined {
  const bits = publicKey.asymmetricKeyDetails?.modulusLength ?? 0;
  const isShort = publicKey.asymmetricKeyType?.startsWith('rsa') && bits < MIN_RSA_BITS;
  if (isShort || schemesFor(publicKey).length === 0) return 'key too weak';
  return UNNAMED_CURVE.test(keyInfo) ? 'key has explicit ECC parameters' : undefined;
}

function extensionProblem({ extensions, critical }: Link, holder: Role, isLeaf: boolean): string | undefined {
  if (
    critical.some((id) => !MAY_BE_CRITICAL.includes(id)) ||
    ALWAYS_CRITICAL.some((id) => extensions.has(id))
  )
    return 'unhandled critical extension';
  const purposes = field.listIn(extensions.get(field.Extension.EXTENDED_KEY_USAGE));
  const type = isLeaf && extensions.get(field.Extension.NETSCAPE_TYPE);
  const isSuitable =
    (!purposes || purposes.some(({ contents }) => toHex(contents) === PURPOSES[holder])) &&
    (!type || insideFirst(type)[1] & NETSCAPE_TYPES[holder]);
  return isSuitable ? undefined : 'unsuitable certificate purpose';
}

/** §6.1.4. `below` starts with the leaf. */
function problemAsIssuer(issuer: Link, below: readonly Link[], isAnchor: boolean): string | undefined {
  const { extensions } = issuer;
  const [isCa, maxLength] = field.listIn(extensions.get(field.Extension.BASIC_CONSTRAINTS)) ?? [];
  const isOldRoot = isAnchor && issuer.isVersion1 && isSelfIssued(issuer);
  if (!isOldRoot && !(isCa?.tag === field.BOOLEAN && isCa.contents[0])) return 'invalid CA certificate';
  const usage = extensions.get(field.Extension.KEY_USAGE);
  if (usage && !(insideFirst(usage)[1] & KEY_CERT_SIGN))
    return 'key usage does not include certificate signing';

  const counted = below.filter((link, at) => at === 0 || !isSelfIssued(link));
  const length = maxLength && Buffer.from(maxLength.contents).readIntBE(0, maxLength.contents.length);
  if (counted.length - 1 > (length ?? Infinity)) return 'path length constraint exceeded';
  const subtrees = field.listIn(extensions.get(field.Extension.NAME_CONSTRAINTS));
  return (
    subtrees &&
    nameProblem(
      subtrees,
      counted.flatMap((link, at) => field.namesOf(link, at === 0)),
    )
  );
}

/** §6.1.3 (b) and (c). */
function nameProblem(subtrees: readonly Element[], names: readonly Element[]): string | undefined {
  const lists = subtrees.map(({ contents }) => elements(contents).map((one) => elements(one.contents)));
  const all = lists.flat();
  // §4.2.1.10: no minimum or maximum follows a base.
  if (all.some(({ length }) => length !== 1) || all.length * names.length > MAX_NAME_CHECKS)
    return 'unsupported name constraint';
  for (const name of names) {
    const isMailbox = name.tag === field.OTHER_NAME && toHex(name.contents).startsWith(UTF8_MAILBOX);
    for (const [at, { tag }] of subtrees.entries()) {
      const bases = lists[at].filter(
        ([base]) => base.tag === name.tag || (isMailbox && base.tag === field.EMAIL),
      );
      if (bases.length === 0) continue;
      if (!isComparable(name)) return 'unsupported name constraint';
      if (bases.some(([base]) => covers(base, name, tag === EXCLUDED)) !== (tag === PERMITTED))
        return 'subtree violation';
    }
  }
  return undefined;
}

const isComparable = ({ tag, contents }: Element): boolean =>
  tag === field.IP_ADDRESS
    ? [4, 16].includes(contents.length)
    : tag === field.DNS_NAME && !contents.includes(0);

/** §4.2.1.10. With `partly`, a final dot makes no difference, and a wildcard that can stand for the base counts. */
function covers(base: Element, name: Element, partly: boolean): boolean {
  if (name.tag === field.IP_ADDRESS) {
    const [range, address] = [contentsOf(base), contentsOf(name)];
    const agrees = (byte: number, at: number): boolean => !((byte ^ range[at]) & range[address.length + at]);
    return range.length === 2 * address.length && address.every(agrees);
  }
  const [domain, host] = [base, name].map((one) =>
    partly ? field.textOf(one).replace(/\.$/, '') : field.textOf(one),
  );
  if (domain === '' || domain.startsWith('.')) return host.endsWith(domain);
  return `.${host}`.endsWith(`.${domain}`) || (partly && host === domain.replace(/^[^.]*/, '*'));
}
