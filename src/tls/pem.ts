/** Certificates and keys as people have them. */
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { RingstackError } from '../common/errors.ts';

/** A file's contents: PEM, or one item of DER. */
export type Pem = string | Uint8Array;

interface Block {
  readonly label: string;
  /** Rewritten as OpenSSL wants it. */
  readonly text: string;
}

const DER_SEQUENCE = 0x30;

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

function checkType(pem: unknown, option: string): void {
  if (typeof pem === 'string' || pem instanceof Uint8Array) return;
  throw invalid(`${option} must be the contents of a PEM file, as a string or bytes.`);
}

/** A SEQUENCE whose length, in one of the forms that keys and certificates have, is that of the whole. */
function isDer(pem: Pem): pem is Uint8Array {
  if (typeof pem === 'string' || pem[0] !== DER_SEQUENCE) return false;
  const lengths = { 0x81: 3 + pem[2], 0x82: 4 + pem[2] * 256 + pem[3] }[pem[1]];
  return pem.length === (lengths ?? 2 + pem[1]);
}

function notFound(option: string, wanted: string, pem: Pem, blocks: readonly Block[]): RingstackError {
  const labels = [...new Set(blocks.map(({ label }) => label))].join(' and ');
  if (labels) return invalid(`${option} has no ${wanted}, only ${labels}. Give a file that has one.`);
  const looksLikePath = typeof pem === 'string' && /^[^\n]{1,255}$/.test(pem);
  const remedy = looksLikePath ? "Give the file's contents, not its name." : 'Give a PEM file.';
  return invalid(`${option} has no ${wanted}. ${remedy}`);
}

/** Every certificate in `pem`, in order; at least one. `option` names it in errors. */
export function readCertificates(pem: Pem, option: string): X509Certificate[] {
  checkType(pem, option);
  const blocks = isDer(pem) ? [] : blocksIn(pem, option);
  const sources = isDer(pem)
    ? [pem]
    : blocks.filter(({ label }) => label.endsWith('CERTIFICATE')).map(({ text }) => text);
  if (sources.length === 0) throw notFound(option, 'certificate', pem, blocks);
  return sources.map((source, index) => {
    try {
      return new X509Certificate(source);
    } catch (cause) {
      throw invalid(
        `certificate ${index + 1} in ${option} is damaged, or not X.509. Export it again as PEM.`,
        cause,
      );
    }
  });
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
    const problem = passphrase === undefined ? 'no passphrase was given' : 'the passphrase is wrong';
    throw new RingstackError(
      'ERR_TLS_KEY_PASSPHRASE',
      `the private key is encrypted, and ${problem}. Give its passphrase, or decrypt it with \`openssl pkey\`.`,
      { cause },
    );
  }
}
