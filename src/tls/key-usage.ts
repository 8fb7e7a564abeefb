/** Reads the one thing in a certificate that node:crypto does not show: its key usage (RFC 5280 §4.2.1.3). */
import { equalBytes } from '../common/bytes.ts';
import { refuse } from './refusals.ts';
import { Reader } from './wire.ts';

const EXTENSIONS_TAG = 0xa3;
const KEY_USAGE_OID = Uint8Array.of(0x55, 0x1d, 0x0f);
const DIGITAL_SIGNATURE = 0x80;
const LONG_LENGTH = 0x80;

interface Element {
  readonly tag: number;
  readonly contents: Uint8Array;
}

/** The DER elements that lie end to end in `bytes`. */
function elements(bytes: Uint8Array): Element[] {
  const reader = new Reader(bytes, 'a certificate');
  const found: Element[] = [];
  while (!reader.done) {
    const tag = reader.uint(1);
    const length = reader.uint(1);
    found.push({
      tag,
      contents: length < LONG_LENGTH ? reader.bytes(length) : reader.vector(length - LONG_LENGTH),
    });
  }
  return found;
}

function contentsOf(element: Element | undefined): Uint8Array {
  if (!element) throw refuse('MALFORMED');
  return element.contents;
}

const insideFirst = (bytes: Uint8Array): Uint8Array => contentsOf(elements(bytes).at(0));

/** RFC 8446 §4.4.2.2: a key usage, if there is one, must include digitalSignature. Throws on bad DER. */
export function maySign(certificate: Uint8Array): boolean {
  const fields = elements(insideFirst(insideFirst(certificate)));
  const extensions = fields.find(({ tag }) => tag === EXTENSIONS_TAG);
  for (const { contents } of extensions ? elements(insideFirst(extensions.contents)) : []) {
    const parts = elements(contents);
    if (!equalBytes(contentsOf(parts.at(0)), KEY_USAGE_OID)) continue;
    // A BIT STRING starts with its count of unused bits.
    const [, usages] = insideFirst(contentsOf(parts.at(-1)));
    return (usages & DIGITAL_SIGNATURE) !== 0;
  }
  return true;
}
