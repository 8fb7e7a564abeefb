/** As much of ASN.1's encoding (X.690) as writes a certificate, and finds the fields that node:crypto does not show. */
import { concat, toHex } from '../../common/bytes.ts';
import { Reader, uint, vector } from '../wire.ts';
import { refuse } from './refusals.ts';

export const OCTET_STRING = 0x04;
export const SEQUENCE = 0x30;
/** RFC 5280 §4.1, §4.2.1.3. */
export const EXTENSIONS = 0xa3;
export const KEY_USAGE = '551d0f';
export const DIGITAL_SIGNATURE = 0x80;

const LONG_LENGTH = 0x80;
const END_OF_CONTENTS = 0;
const MAX_DEPTH = 32;

export interface Element {
  readonly tag: number;
  readonly contents: Uint8Array;
}

/** The elements that lie end to end in `bytes`. */
export function elements(bytes: Uint8Array): Element[] {
  const reader = new Reader(bytes, 'a certificate');
  const found: Element[] = [];
  while (!reader.done) found.push(readElement(reader, 0));
  return found;
}

function readElement(reader: Reader, depth: number): Element {
  const tag = reader.uint(1);
  const length = reader.uint(1);
  if (length < LONG_LENGTH) return { tag, contents: reader.bytes(length) };
  if (length > LONG_LENGTH) return { tag, contents: reader.vector(length - LONG_LENGTH) };
  // BER's indefinite length, which Firefox and Java write in PKCS#12 files.
  if (depth === MAX_DEPTH) throw refuse('MALFORMED');
  const parts: Uint8Array[] = [];
  for (let part; (part = readElement(reader, depth + 1)).tag !== END_OF_CONTENTS;)
    parts.push(encode(part.tag, part.contents));
  return { tag, contents: concat(parts) };
}

export function encode(tag: number, ...parts: readonly Uint8Array[]): Uint8Array {
  const contents = concat(parts);
  if (contents.length < LONG_LENGTH) return concat([uint(1, tag), vector(1, contents)]);
  const width = Math.ceil(contents.length.toString(16).length / 2);
  return concat([Uint8Array.of(tag, LONG_LENGTH + width), vector(width, contents)]);
}

export function contentsOf(element: Element | undefined): Uint8Array {
  if (!element) throw refuse('MALFORMED');
  return element.contents;
}

export const insideFirst = (bytes: Uint8Array): Uint8Array => contentsOf(elements(bytes).at(0));

/** RFC 5280 §4.1: the fields of a TBSCertificate. */
export const certificateFields = (der: Uint8Array): Element[] => elements(insideFirst(insideFirst(der)));

/** RFC 5280 §4.1: it is the fourth SEQUENCE, after the algorithm, the issuer and the dates. */
export function subjectOf(der: Uint8Array): Uint8Array {
  return encode(SEQUENCE, contentsOf(certificateFields(der).filter(({ tag }) => tag === SEQUENCE)[3]));
}

/** RFC 8446 §4.4.2.2: a key usage, if there is one, must include digitalSignature. Throws on bad DER. */
export function maySign(certificate: Uint8Array): boolean {
  const extensions = certificateFields(certificate).find(({ tag }) => tag === EXTENSIONS);
  for (const { contents } of extensions ? elements(insideFirst(extensions.contents)) : []) {
    const parts = elements(contents);
    if (toHex(contentsOf(parts.at(0))) !== KEY_USAGE) continue;
    // A BIT STRING starts with its count of unused bits.
    const [, usages] = insideFirst(contentsOf(parts.at(-1)));
    return (usages & DIGITAL_SIGNATURE) !== 0;
  }
  return true;
}
