/**
 * Path validation (RFC 5280 §6) by Node's OpenSSL, against Node's roots, with no FFI.
 *
 * Node validates a path only inside a TLS socket. So one is opened over memory and shown the opening of a
 * TLS 1.2 handshake, in which certificates travel in the clear. It judges them at once, and is thrown away.
 */
import type { X509Certificate } from 'node:crypto';
import {
  createSecureContext,
  type DetailedPeerCertificate,
  type SecureContext,
  type TLSSocket,
} from 'node:tls';
import { concat } from '../../common/bytes.ts';
import { RingstackError } from '../../common/errors.ts';
import { lazy } from '../../common/runtime.ts';
import { SECURITY_LEVEL } from '../options.ts';
import type { Role } from '../session.ts';
import { MIN_RSA_BITS } from '../signatures.ts';
import { maySign } from './der.ts';
import { MemoryTls, tls12At } from './memory-tls.ts';
import { type CertificateEntry, toPem } from './pem.ts';
import { placeholderIdentity } from './self-signed.ts';

const SERVER_AUTH = '1.3.6.1.5.5.7.3.1';
/** OpenSSL's trust mark for servers, which follows a certificate's DER: SEQUENCE { SEQUENCE { serverAuth } }. */
const TRUSTED_FOR_SERVERS = Buffer.from('300c300a06082b06010505070301', 'hex');
const NO_ANCHOR = /first certificate|local issuer|in certificate chain/;

/** Node 21 and 22.0 to 22.8 ignore `allowPartialTrustChain`, and end a path only at a root or a trust mark. */
export const hasPartialChains = lazy(
  () => 'setAllowPartialTrustChain' in createSecureContext({ ca: [] }).context,
);

/** The handle that node:tls itself asks for the verdict. */
interface Verifier {
  verifyError(): Error | null;
}

export interface Rules {
  /** Without them, Node's own roots: bundled or the system's, and NODE_EXTRA_CA_CERTS. */
  readonly anchors?: readonly CertificateEntry[];
  /** Node's own roots as they were when these rules were made, if it can change them. */
  readonly roots?: readonly string[];
  /** The same, if they have been changed since. */
  readonly formerRoots?: () => string[] | undefined;
  readonly revocationLists?: string[];
  /** Whether a path may end at an anchor that is not a root. */
  readonly partial?: boolean;
  /** Whose certificates are judged, which decides the purpose that they need. Default: a server's. */
  readonly holder?: Role;
}

export type Validator = Pick<PathValidator, keyof PathValidator>;

export class PathValidator {
  readonly anchors: readonly CertificateEntry[];
  /** Whether it has yet to do the slow things that come before its first verdict. */
  isCold = true;
  readonly #context: () => SecureContext;
  readonly #imitatesPartial: () => boolean;
  readonly #judgesClients: boolean;

  /** `isNative` lets a test stand in for a Node without partial chains. */
  constructor(
    { anchors, formerRoots, revocationLists = [], partial = false, holder }: Rules,
    isNative = hasPartialChains,
  ) {
    this.#judgesClients = holder === 'client';
    this.anchors = anchors ?? [];
    // A path that is cut short by hand would escape revocation.
    this.#imitatesPartial = () =>
      partial && !isNative() && revocationLists.length === 0 && !this.#judgesClients;
    const pemOf = (one: CertificateEntry): string =>
      (this.#imitatesPartial() ? markedAsTrusted(one) : one.marked) ?? String(one.certificate);
    this.#context = lazy(() =>
      createSecureContext({
        ca: anchors?.map(pemOf) ?? formerRoots?.(),
        crl: revocationLists,
        allowPartialTrustChain: partial && isNative(),
        // Level 2 refuses SHA-1 signatures and RSA below 2048 bits, and is the default from Node 24.
        ...tls12At(SECURITY_LEVEL),
        ...(this.#judgesClients && placeholderIdentity()),
      }),
    );
    // A bad list must be refused at once, and a server has time to spare as it starts.
    if (revocationLists.length > 0 || this.#judgesClients) this.#context();
  }

  /** Loads the roots and Node's socket code, which a client can do while it waits for the server. */
  warmUp(): void {
    if (this.isCold) this.#open().socket.destroy();
  }

  /** OpenSSL's words for what is wrong with `chain` as its holder's, or nothing. Names are not checked. */
  problemWith(chain: readonly X509Certificate[]): string | undefined {
    const problem = this.#verdictOn(chain);
    return this.#imitatesPartial() ? asPartialChain(problem, chain, this.anchors) : problem;
  }

  describe(chain: readonly X509Certificate[]): DetailedPeerCertificate | undefined {
    const described = this.#show(chain, (socket) =>
      socket.destroyed ? undefined : socket.getPeerCertificate(true),
    );
    return described?.raw && described;
  }

  #verdictOn(chain: readonly X509Certificate[]): string | undefined {
    return this.#show(chain, (socket, verifier) => {
      // Not optional: asked for a verdict before it has taken a certificate, Node crashes.
      if (socket.destroyed || !socket.getPeerX509Certificate()) return 'OpenSSL could not use it';
      return verifier.verifyError()?.message;
    });
  }

  #open(): MemoryTls {
    this.isCold = false;
    return new MemoryTls(this.#context(), this.#judgesClients);
  }

  #show<T>(chain: readonly X509Certificate[], ask: (socket: TLSSocket, verifier: Verifier) => T): T {
    const memory = this.#open();
    const { socket } = memory;
    try {
      const verifier = (socket as { ssl?: Partial<Verifier> }).ssl;
      if (!verifier?.verifyError) {
        throw new RingstackError(
          'ERR_TLS_CANNOT_VERIFY',
          `cannot verify certificates on Node ${process.version}. Use Node 20 to 26.`,
        );
      }
      memory.show(chain);
      return ask(socket, verifier as Verifier);
    } finally {
      socket.destroy();
    }
  }
}

/** What Node calls `keyUsage` is the extended key usage. */
export function isForServers(certificate: X509Certificate): boolean {
  return (certificate.keyUsage as string[] | undefined)?.includes(SERVER_AUTH) ?? true;
}

/** Makes a CA the end of a path. A mark also excuses a wrong purpose, so only a fit CA gets one. */
function markedAsTrusted({ certificate, marked }: CertificateEntry): string | undefined {
  if (marked || !certificate.ca || !isForServers(certificate)) return marked;
  return toPem('TRUSTED CERTIFICATE', concat([certificate.raw, TRUSTED_FOR_SERVERS]));
}

/** No mark makes a leaf the end of its own path. OpenSSL still checks its dates, and this checks the rest. */
function isTrustedLeaf(leaf: X509Certificate, anchors: readonly CertificateEntry[]): boolean {
  const copies = anchors.filter(({ certificate }) => certificate.raw.equals(leaf.raw));
  const bits = leaf.publicKey.asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS;
  return (
    copies.length > 0 &&
    copies.every(({ marked }) => !marked) &&
    isForServers(leaf) &&
    maySign(leaf.raw) &&
    bits >= MIN_RSA_BITS
  );
}

/** Without partial chains, OpenSSL skips the dates at the top of a path that does not end at a root. */
function dateProblem({ validFrom, validTo }: X509Certificate): string | undefined {
  if (Date.now() < Date.parse(validFrom)) return 'certificate is not yet valid';
  return Date.now() < Date.parse(validTo) ? undefined : 'certificate has expired';
}

/** What OpenSSL would have said with partial chains, given the `problem` that it found without them. */
function asPartialChain(
  problem: string | undefined,
  chain: readonly X509Certificate[],
  anchors: readonly CertificateEntry[],
): string | undefined {
  if (problem !== undefined)
    return NO_ANCHOR.test(problem) && isTrustedLeaf(chain[0], anchors) ? dateProblem(chain.at(-1)!) : problem;
  const intermediates = anchors
    .map(({ certificate }) => certificate)
    .filter((one) => one.subject !== one.issuer);
  for (const certificate of chain) {
    const problems = intermediates.filter((one) => certificate.checkIssued(one)).map(dateProblem);
    if (problems.length > 0 && problems.every(Boolean)) return problems[0];
  }
  return undefined;
}
