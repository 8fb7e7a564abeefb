/** From one side's options to whom it trusts. Each set of roots is parsed once. */
import tls from 'node:tls';
import { lazy } from '../common/runtime.ts';
import { PathValidator } from './path-validation.ts';
import { type Pem, readCertificateEntries, readRevocationLists } from './pem.ts';
import { invalidOption, type Role } from './session.ts';
import { digestOf, remember, Trust } from './trust.ts';

export interface TrustOptions {
  /** The certificates to trust, as PEM, in place of Node's roots. */
  ca?: Pem | readonly Pem[];
  /** Revocation lists. As in node:tls, every CA on the path must then have one. */
  crl?: Pem | readonly Pem[];
  /** Whether a trusted certificate need not be a root. Default: true for those of `ca`. */
  allowPartialTrustChain?: boolean;
  /** Accepts any certificate, which lets anyone on the path pose as the server. */
  insecure?: boolean;
  /** node:tls's name: `false` is `insecure`. */
  rejectUnauthorized?: boolean;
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
  );
  return true;
});

/** The same object until `tls.setDefaultCACertificates` is called. */
function defaultRoots(): unknown {
  const node = tls as unknown as ChangeableRoots;
  return node.setDefaultCACertificates && node.getCACertificates();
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

export function trustFrom(options: TrustOptions, holder: Role = 'server'): Trust {
  if (isInsecure(options)) return trustInAnyone;
  if (process.env.NODE_TLS_REJECT_UNAUTHORIZED === '0') warnOfEnvironment();
  const [ca, crl] = [filesOf('ca', options.ca), filesOf('crl', options.crl)];
  const hasCa = ca.length > 0;
  if (options.ca && !hasCa)
    throw invalidOption('ca must be the contents of one or more PEM files, but is empty.');
  // As in curl, a certificate that the user names is trusted even if it is not a root.
  const partial = Boolean(options.allowPartialTrustChain ?? hasCa);

  const id = hasCa ? digestOf(ca) : `roots ${process.env.NODE_EXTRA_CA_CERTS ?? ''}`;
  const key = `${holder} ${id} ${partial} ${digestOf(crl)}`;
  const roots = hasCa ? undefined : defaultRoots();
  const known = trusts.get(key);
  if (known && known.roots === roots) return known.trust;
  const validator = new PathValidator({
    anchors: hasCa ? ca.flatMap((file) => readCertificateEntries(file, 'ca')) : undefined,
    revocationLists: crl.flatMap(readRevocationLists),
    partial,
    holder,
  });
  return remember(trusts, MAX_TRUSTS, key, { trust: new Trust(id, validator), roots }).trust;
}
