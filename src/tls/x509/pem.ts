/** Certificates and keys as people have them. */
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { RingstackError } from '../../common/errors.ts';

/** A file's contents: PEM, or one item of DER. */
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

const DER_SEQUENCE = 0x30;

/** Bundles that are not read: the hex that follows the outer length, the PEM label, and how to convert them. */
const BUNDLES = [
  { name: 'PKCS#12', start: '02010330', label: 'PKCS12', command: 'pkcs12 -in FILE -nodes' },
  { name: 'PKCS#7', start: '06092a864886f70d010702', label: 'PKCS7', command: 'pkcs7 -in FILE -print_certs' },
];

/** Windows tools write UTF-16. Anything else is ASCII where it matters. */
function decode(pem: Pem): string {
  if (typeof pem === 'string') return pem.replaceAll('\0', '');
  return decode(Buffer.from(pem).toString('latin1'));
}

/** Finds blocks amid other text, however indented or wrapped, also escaped as in JSON or a .env file. */
function blocksIn(pem: Pem, option: string): Block[] {
  const text = decode(pem)
    .replace(/\\[rn]/g, '\n')
    .replaceAll('\\/', '/')
    .replace(/\xc2?\xa0/g, ' ');
  const starts = text.split('-----BEGIN ').slice(1);
  if (text.split('-----END ').length - 1 > starts.length)
    throw invalid(`${option} has a PEM block with no BEGIN line. Copy the whole of it.`);
  return starts.map((rest) => {
    const match = /^([A-Z0-9 #]+)-----([^]*?)-----END \1-----/.exec(rest);
    if (!match) throw invalid(`${option} has a PEM block with no matching END line. Was it cut short?`);
    const [, label, body] = match;
    // Only a key encrypted in the old way has headers.
    const header = /(?:Proc-Type|DEK-Info): *\S+/g;
    const headers = body.match(header)?.concat('') ?? [];
    const lines =
      body
        .replace(header, '')
        .replace(/[^!-~]/g, '')
        .match(/.{1,64}/g) ?? [];
    return {
      label,
      text: [`-----BEGIN ${label}-----`, ...headers, ...lines, `-----END ${label}-----\n`].join('\n'),
    };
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
  if (typeof pem === 'string' || pem[0] !== DER_SEQUENCE) return false;
  const lengths = { 0x81: 3 + pem[2], 0x82: 4 + pem[2] * 256 + pem[3] }[pem[1]];
  return pem.length === (lengths ?? 2 + pem[1]);
}

function notFound(option: string, wanted: string, pem: Pem, blocks: readonly Block[]): RingstackError {
  for (const bundle of BUNDLES)
    if (blocks.some(({ label }) => label === bundle.label)) refuseBundle(option, bundle);
  const labels = [...new Set(blocks.map(({ label }) => label))].join(' and ');
  if (labels) return invalid(`${option} has no ${wanted}, only ${labels}. Give a file that has one.`);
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
    : blocks.filter(({ label }) => label.endsWith('CERTIFICATE')).map(({ text }) => text);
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
  const text = isDer(pem)
    ? `-----BEGIN X509 CRL-----${Buffer.from(pem).toString('base64')}-----END X509 CRL-----`
    : pem;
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
  const block = blocks.find(({ label }) => label.endsWith('PRIVATE KEY'));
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
