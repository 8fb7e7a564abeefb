/**
 * Path validation (RFC 5280 §6) for Deno and Bun, whose node:tls judges no chain over memory. The runtime checks the
 * signatures, and the rest is read from the DER. What is not understood is refused. Problems are in OpenSSL's words.
 */
import { constants, verify, X509Certificate } from 'node:crypto';
import tls, { type DetailedPeerCertificate } from 'node:tls';
import { toHex } from '../../common/bytes.ts';
import { lazy, requireNode } from '../../common/runtime.ts';
import { MIN_RSA_BITS, schemesFor } from '../signatures.ts';
import { contentsOf, type Element, elements, encode, insideFirst, SEQUENCE } from './der.ts';
import * as field from './fields.ts';
import type { Rules, Validator } from './path-validation.ts';
import type { CertificateEntry } from './pem.ts';

/** A peer can send many certificates that seem to have issued each other. */
const MAX_SIGNATURE_CHECKS = 64;
const KEY_CERT_SIGN = 0x04;
const PURPOSES = { server: '2b06010505070301', client: '2b06010505070302' };
const UNDERSTOOD = Object.values(field.Extension);
const [PERMITTED, EXCLUDED] = [0xa0, 0xa1];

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
  // RFC 4055 §3.1: the hash comes first, and the length of the salt last.
  const pss = /^06092a864886f70d01010a30..a0..30..060960864801650304020([123]).*a2030201(..)$/.exec(
    algorithm,
  );
  if (!pss) return algorithm === '06032b6570' ? { kind: 'ed25519', hash: null } : undefined;
  const padding = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: parseInt(pss[2], 16) };
  return { kind: 'rsa', hash: sha2(pss[1], '123'), padding };
}

/** Deno's `X509Certificate.verify` lacks RSA-PSS and some curves, so it only tells a weak signature from a forged one. */
function isSignedBy({ certificate, algorithm }: Link, issuer: Link): boolean {
  try {
    const [key, method] = [issuer.certificate.publicKey, methodOf(algorithm)];
    if (!method) return certificate.verify(key);
    const [fields, , signature] = field.listIn(certificate.raw)!.map(contentsOf);
    return (
      key.asymmetricKeyType!.startsWith(method.kind) &&
      verify(method.hash, encode(SEQUENCE, fields), { key, ...method.padding }, signature.subarray(1))
    );
  } catch {
    return false;
  }
}

/** One that cannot be read vouches for nobody. */
function readRoot(pem: string): Link[] {
  try {
    return [toLink(new X509Certificate(pem))];
  } catch {
    return [];
  }
}

export class OwnValidator implements Validator {
  readonly anchors: readonly CertificateEntry[];
  isCold = true;
  readonly #trusted: () => readonly Link[];
  readonly #isPartial: boolean;
  readonly #purpose: string;

  constructor({ anchors, roots, revocationLists = [], partial = false, holder = 'server' }: Rules) {
    if (revocationLists.length > 0) requireNode('crl');
    if (anchors?.some(({ marked }) => marked)) requireNode('a TRUSTED CERTIFICATE in ca');
    this.anchors = anchors ?? [];
    this.#trusted = lazy(
      () =>
        anchors?.map(({ certificate }) => toLink(certificate)) ??
        (roots ?? tls.rootCertificates).flatMap(readRoot),
    );
    this.#isPartial = partial;
    this.#purpose = PURPOSES[holder];
  }

  warmUp(): void {
    this.isCold = false;
    this.#trusted();
  }

  problemWith(chain: readonly X509Certificate[]): string | undefined {
    let problem: string | undefined;
    try {
      for (const path of this.#pathsOf(chain)) {
        const found = typeof path === 'string' ? path : this.#problemOn(path);
        if (found === undefined) return undefined;
        // What is wrong with a whole path says more than a dead end does.
        if (typeof path !== 'string' || !problem) problem = found;
      }
    } catch {
      return 'a field cannot be read';
    }
    return problem ?? 'no path was found';
  }

  describe(chain: readonly X509Certificate[]): DetailedPeerCertificate | undefined {
    const whole = [...this.#pathsOf(chain)].filter((path) => typeof path !== 'string');
    // An issuer that was only claimed is left out, since a program may pin it.
    const path = whole.find((one) => !this.#problemOn(one)) ?? whole.at(0) ?? [toLink(chain[0])];
    const shown = path.map(({ certificate }) => certificate.toLegacyObject() as DetailedPeerCertificate);
    for (const [at, one] of shown.entries())
      if (at + 1 < shown.length || isSelfIssued(path[at])) one.issuerCertificate = shown[at + 1] ?? one;
    return shown[0];
  }

  /** Each run of good signatures from the leaf to an anchor, and the reason for each dead end. */
  #pathsOf(chain: readonly X509Certificate[]): Iterable<Link[] | string> {
    const [leaf, ...sent] = chain.map(toLink);
    const [trusted, isPartial] = [this.#trusted(), this.#isPartial];
    const candidates = [...trusted, ...sent];
    let checks = 0;

    function* above(path: Link[]): Generator<Link[] | string, void, void> {
      const top = path.at(-1)!;
      if ((isPartial || isSelfIssued(top)) && trusted.some((one) => isSame(one, top))) return yield path;
      const issuers = candidates.filter(
        (one) => one.subject === top.issuer && !path.some((used) => isSame(used, one)),
      );
      for (const issuer of issuers) {
        if (++checks > MAX_SIGNATURE_CHECKS) return yield 'too many paths';
        if (isSignedBy(top, issuer)) yield* above([...path, issuer]);
        else yield 'certificate signature failure';
      }
      yield top === leaf && isSelfIssued(top)
        ? 'self-signed certificate'
        : 'unable to get issuer certificate';
    }
    return above([leaf]);
  }

  #problemOn(path: readonly Link[]): string | undefined {
    const now = Date.now();
    for (const [at, link] of path.entries()) {
      const { certificate, extensions, critical, algorithm } = link;
      const isAnchor = at === path.length - 1;
      if (!(Date.parse(certificate.validFrom) <= now)) return 'certificate is not yet valid';
      if (!(now < Date.parse(certificate.validTo))) return 'certificate has expired';
      if (critical.some((id) => !UNDERSTOOD.includes(id))) return 'unhandled critical extension';
      const problem = at > 0 && problemAsIssuer(link, path.slice(0, at), isAnchor);
      if (problem) return problem;

      const key = certificate.publicKey;
      const bits = key.asymmetricKeyType?.startsWith('rsa') && (key.asymmetricKeyDetails?.modulusLength ?? 0);
      if (schemesFor(key).length === 0 || (bits !== false && !(bits! >= MIN_RSA_BITS))) return 'key too weak';
      if (!isAnchor && !methodOf(algorithm)) return 'signature digest algorithm too weak';
      const purposes = field.listIn(extensions.get(field.Extension.EXTENDED_KEY_USAGE));
      if (purposes && !purposes.some(({ contents }) => toHex(contents) === this.#purpose))
        return 'unsuitable certificate purpose';
    }
    return undefined;
  }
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
  if (maxLength && !(counted.length - 1 <= parseInt(toHex(maxLength.contents), 16)))
    return 'path length constraint exceeded';

  const subtrees = field.listIn(extensions.get(field.Extension.NAME_CONSTRAINTS)) ?? [];
  const names = subtrees.length > 0 ? counted.flatMap((link, at) => field.namesOf(link, at === 0)) : [];
  for (const { tag, contents } of subtrees) {
    const bases = elements(contents).map((subtree) => elements(subtree.contents)[0]);
    for (const name of names) {
      const ofItsKind = bases.filter((base) => base.tag === name.tag);
      if (ofItsKind.length === 0) continue;
      if (name.tag !== field.DNS_NAME && name.tag !== field.IP_ADDRESS) return 'unsupported name constraint';
      const isInside = ofItsKind.some((base) => covers(base, name, tag === EXCLUDED));
      if (isInside !== (tag === PERMITTED)) return 'subtree violation';
    }
  }
  return undefined;
}

/** §4.2.1.10. With `partly`, a wildcard that can stand for the base counts too. */
function covers(base: Element, name: Element, partly: boolean): boolean {
  if (name.tag === field.IP_ADDRESS) {
    const [range, address] = [contentsOf(base), contentsOf(name)];
    const agrees = (byte: number, at: number): boolean => !((byte ^ range[at]) & range[address.length + at]);
    return range.length === 2 * address.length && address.every(agrees);
  }
  const [domain, host] = [base, name].map((one) => field.textOf(one).replace(/\.$/, ''));
  if (domain === '' || domain.startsWith('.')) return host.endsWith(domain);
  return `.${host}`.endsWith(`.${domain}`) || (partly && host === domain.replace(/^[^.]*/, '*'));
}
