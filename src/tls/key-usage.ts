/** Reads the one thing in a certificate that node:crypto does not show: its key usage (RFC 5280 §4.2.1.3). */
import { equalBytes } from '../common/bytes.ts';
import { certificateFields, contentsOf, elements, insideFirst } from './der.ts';

const EXTENSIONS_TAG = 0xa3;
const KEY_USAGE_OID = Uint8Array.of(0x55, 0x1d, 0x0f);
const DIGITAL_SIGNATURE = 0x80;

/** RFC 8446 §4.4.2.2: a key usage, if there is one, must include digitalSignature. Throws on bad DER. */
export function maySign(certificate: Uint8Array): boolean {
  const extensions = certificateFields(certificate).find(({ tag }) => tag === EXTENSIONS_TAG);
  for (const { contents } of extensions ? elements(insideFirst(extensions.contents)) : []) {
    const parts = elements(contents);
    if (!equalBytes(contentsOf(parts.at(0)), KEY_USAGE_OID)) continue;
    // A BIT STRING starts with its count of unused bits.
    const [, usages] = insideFirst(contentsOf(parts.at(-1)));
    return (usages & DIGITAL_SIGNATURE) !== 0;
  }
  return true;
}
