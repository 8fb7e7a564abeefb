/** Certificates and keys as people have them. */
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { RingstackError } from '../../common/errors.ts';
import { SEQUENCE } from './der.ts';

/**
 * A file's contents: PEM, or one item of DER. Comments, other text and blocks of other kinds are skipped, and so is a
 * block that is commented out. CRLF, UTF-16, indentation and the `\n` escapes of JSON and .env files are accepted.
 */
export type Pem = string | Uint8Array;

interface Block {
  readonly label: string;
  /** Rewritten as OpenSSL wants it. */
  readonly text: string;
}

export interface CertificateEntry {
  readonly certificate: X509Certificate;
  /** Its TRUSTED CERTIFICATE block, if it came in one: that also says what it may vouch for. */
  readonly marked?: string;
}

/** Bundles that are not read: the hex that follows the outer length, the PEM label, and how to convert them. */
const BUNDLES = [
  { name: 'PKCS#12', start: '02010330', label: 'PKCS12', command: 'pkcs12 -in FILE -nodes' },
  { name: 'PKCS#7', start: '06092a864886f70d010702', label: 'PKCS7', command: 'pkcs7 -in FILE -print_certs' },
];

const MARKER = /-----(BEGIN|END) (.*?)(?:-----|$)/gm;
const COMMENT = /^\s*(#|;|\/\/|--\s|rem\s)/i;
/** Such as `# CERT="-----BEGIN`, whose escaped line breaks would seem to end the comment. */
const COMMENTED_SETTING = /^[ \t]*(#|;|\/\/).*["'=]-----BEGIN .*/gm;
/** What may stand before a block on its line: as in JSON, YAML, XML or a .env file, or the end of another block. */
const OPENER = /(^|["'`=:>,[(|-])$/;
const BODY_START = /^\s*([A-Za-z\d+/]{16}|[A-Za-z\d+/]*$|Proc-Type)/;
/** Only a key encrypted in the old way has headers. */
const HEADER = /(?:Proc-Type|DEK-Info): *\S+/g;
/** Damage to a block of another kind does not matter. */
const NEEDED = /CERTIFICATE|PRIVATE KEY|CRL/;

function armour(label: string, base64: string, headers: readonly string[] = []): string {
  const lines = base64.match(/.{1,64}/g) ?? [];
  return [`-----BEGIN ${label}-----`, ...headers, ...lines, `-----END ${label}-----\n`].join('\n');
}

export const toPem = (label: string, der: Uint8Array): string =>
  armour(label, Buffer.from(der).toString('base64'));

/** All that matters is ASCII, also in the UTF-16 of Windows tools. Undoes the escapes of JSON and .env files. */
function plainText(pem: Pem): string {
  return (typeof pem === 'string' ? pem : Buffer.from(pem).toString('latin1'))
    .replaceAll('\xa0', ' ')
    .replace(/[^\t\n\r -~]/g, '')
    .replace(COMMENTED_SETTING, '')
    .replace(/\r|\\[rn]/g, '\n')
    .replaceAll('\\/', '/');
}

/** False for a BEGIN marker that text only mentions, or that was switched off by writing something before it. */
function opensBlock(before: string, after: string): boolean {
  const endsLine = /^[ \t]*\n/.test(after);
  if (before === '' && endsLine) return true;
  return BODY_START.test(after) && (!endsLine || OPENER.test(before));
}

/** Finds the blocks (RFC 7468) amid other text, however they are indented or wrapped. */
function blocksIn(pem: Pem, option: string): Block[] {
  const text = plainText(pem);
  const markers = [...text.matchAll(MARKER)];
  return markers.flatMap(({ 0: marker, 1: kind, 2: label, index: at }, index) => {
    const [previous, next] = [markers[index - 1], markers.at(index + 1)];
    const before = text.slice(text.lastIndexOf('\n', at) + 1, at).trimEnd();
    if (COMMENT.test(before)) return [];
    if (kind === 'END') {
      const hasBody = /[A-Za-z\d+/]{64}/.test(text.slice(previous?.index, at));
      if (previous?.[1] === 'BEGIN' || !hasBody || !NEEDED.test(label)) return [];
      throw invalid(`${option} has a PEM block with no BEGIN line. Copy the whole of it.`);
    }
    const after = text.slice(at + marker.length);
    if (!opensBlock(before, after)) return [];
    if (next?.[0] !== `-----END ${label}-----`) {
      if (next && !NEEDED.test(label)) return [];
      throw invalid(`${option} has a PEM block with no matching END line. Was it cut short?`);
    }
    const body = text.slice(at + marker.length, next.index);
    const base64 = body.replace(HEADER, '').replace(/\s/g, '');
    return { label, text: armour(label, base64, body.match(HEADER)?.concat('')) };
  });
}

function invalid(message: string, cause?: unknown): RingstackError {
  return new RingstackError('ERR_TLS_INVALID_PEM', message, { cause });
}

function refuseBundle(option: string, { name, command }: (typeof BUNDLES)[number], flags = ''): never {
  throw invalid(
    `${option} is a ${name} file, which is not read here. ${name === 'PKCS#12' ? 'Give it as `pfx` (--pfx), or convert' : 'Convert'} it with \`openssl ${command}${flags} -out FILE.pem\`.`,
  );
}

function checkType(pem: unknown, option: string): void {
  if (typeof pem !== 'string' && !(pem instanceof Uint8Array))
    throw invalid(`${option} must be the contents of a PEM file, as a string or bytes.`);
  const head = Buffer.from(pem.slice(0, 20)).toString('hex');
  // A length has up to 4 bytes, or more in a file that was read as UTF-8.
  const bundle = BUNDLES.find(({ start }) => new RegExp(`^30(..){1,9}${start}`).test(head));
  if (bundle) refuseBundle(option, bundle, bundle.label === 'PKCS7' ? ' -inform DER' : '');
}

/** A SEQUENCE whose length, in one of the forms that keys and certificates have, is that of the whole. */
function isDer(pem: Pem): pem is Uint8Array {
  if (typeof pem === 'string' || pem[0] !== SEQUENCE) return false;
  const lengths = { 0x81: 3 + pem[2], 0x82: 4 + pem[2] * 256 + pem[3] }[pem[1]];
  return pem.length === (lengths ?? 2 + pem[1]);
}

function notFound(option: string, wanted: string, pem: Pem, blocks: readonly Block[]): RingstackError {
  for (const bundle of BUNDLES)
    if (blocks.some(({ label }) => label === bundle.label)) refuseBundle(option, bundle);
  const labels = [...new Set(blocks.map(({ label }) => label))].join(' and ');
  if (labels) return invalid(`${option} has no ${wanted}, only ${labels}. Give a file that has one.`);
  if (plainText(pem).includes('-----BEGIN '))
    return invalid(`${option} has no ${wanted} but in comments. Remove what stands before its lines.`);
  const looksLikePath = typeof pem === 'string' && /^[^\n]{1,255}$/.test(pem);
  const remedy = looksLikePath ? "Give the file's contents, not its name." : 'Give a PEM file.';
  return invalid(`${option} has no ${wanted}. ${remedy}`);
}

/** Every certificate in `pem`, in order; at least one. `option` names it in errors. */
export function readCertificates(pem: Pem, option: string): X509Certificate[] {
  return readCertificateEntries(pem, option).map(({ certificate }) => certificate);
}

export function readCertificateEntries(pem: Pem, option: string): CertificateEntry[] {
  checkType(pem, option);
  const blocks = isDer(pem) ? [] : blocksIn(pem, option);
  const sources = isDer(pem)
    ? [pem]
    : blocks.filter(({ label }) => /^(X509 |TRUSTED )?CERTIFICATE$/.test(label)).map(({ text }) => text);
  if (sources.length === 0) throw notFound(option, 'certificate', pem, blocks);
  return sources.map((source, index) => {
    try {
      const isMarked = typeof source === 'string' && source.startsWith('-----BEGIN TRUSTED');
      return { certificate: new X509Certificate(source), marked: isMarked ? source : undefined };
    } catch (cause) {
      throw invalid(
        `certificate ${index + 1} in ${option} is damaged, or not X.509. Export it again as PEM.`,
        cause,
      );
    }
  });
}

/** Every revocation list in `pem`, each as PEM of its own; at least one. */
export function readRevocationLists(pem: Pem): string[] {
  checkType(pem, 'crl');
  const text = isDer(pem) ? toPem('X509 CRL', pem) : pem;
  const blocks = blocksIn(text, 'crl');
  const lists = blocks.filter(({ label }) => label === 'X509 CRL').map((block) => block.text);
  if (lists.length === 0) throw notFound('crl', 'revocation list', pem, blocks);
  try {
    createSecureContext({ ca: [], crl: lists });
  } catch (cause) {
    throw invalid('crl is damaged, or not a revocation list. Export it again as PEM.', cause);
  }
  return lists;
}

function readDerKey(der: Uint8Array, option: string, passphrase?: string): KeyObject {
  for (const type of ['pkcs8', 'sec1', 'pkcs1'] as const) {
    try {
      return createPrivateKey({ key: Buffer.from(der), format: 'der', type, passphrase });
    } catch {
      // DER has no label, so each form is tried.
    }
  }
  throw invalid(
    `${option} has no private key that can be read. Give a PEM file, and its passphrase if it has one.`,
  );
}

/** Why `passphrase` did not open a file, without showing it. */
export function passphraseProblem(passphrase: string | undefined): string {
  if (passphrase === undefined) return 'no passphrase was given';
  if (passphrase === '') return 'the passphrase is empty';
  return `the passphrase is wrong${passphrase === passphrase.trim() ? '' : ' (the spaces at its ends count)'}`;
}

/** The first private key in `pem`: PKCS#8, SEC1 or PKCS#1. */
export function readPrivateKey(pem: Pem, option: string, passphrase?: string): KeyObject {
  checkType(pem, option);
  if (isDer(pem)) return readDerKey(pem, option, passphrase);
  const blocks = blocksIn(pem, option);
  const block = blocks.find(({ label }) => /^(RSA |RSA-PSS |EC |DSA |ENCRYPTED )?PRIVATE KEY$/.test(label));
  if (!block) throw notFound(option, 'private key', pem, blocks);
  try {
    return createPrivateKey({ key: block.text, passphrase: passphrase ?? '' });
  } catch (cause) {
    if (!/ENCRYPTED[ \n]/.test(block.text)) {
      throw invalid(
        `the ${block.label} in ${option} is damaged, or not PKCS#8, SEC1 or PKCS#1. Export it again as PEM.`,
        cause,
      );
    }
    throw new RingstackError(
      'ERR_TLS_KEY_PASSPHRASE',
      `the private key is encrypted, and ${passphraseProblem(passphrase)}. Give its passphrase, or decrypt it with \`openssl pkey\`.`,
      { cause },
    );
  }
}
