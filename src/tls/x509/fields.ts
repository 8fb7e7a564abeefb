/** The fields of a certificate (RFC 5280 §4), where X509Certificate lacks them or is not Node's own. */
import { toHex } from '../../common/bytes.ts';
import {
  certificateFields,
  contentsOf,
  type Element,
  elements,
  EXTENSIONS,
  insideFirst,
  KEY_USAGE,
  SEQUENCE,
} from './der.ts';
import { refuse } from './refusals.ts';

export const BOOLEAN = 0x01;
export const VERSION = 0xa0;
/** §4.2.1.6: kinds of name. */
export const [EMAIL, DNS_NAME, IP_ADDRESS, DIRECTORY_NAME] = [0x81, 0x82, 0x87, 0xa4];

/** Object identifiers, as they are encoded. */
export const COMMON_NAME = '550403';
const EMAIL_ADDRESS = '2a864886f70d010901';
export const Extension = {
  KEY_USAGE,
  SUBJECT_ALT_NAME: '551d11',
  BASIC_CONSTRAINTS: '551d13',
  NAME_CONSTRAINTS: '551d1e',
  /** As in node:tls, any policy will do. */
  POLICIES: '551d20',
  EXTENDED_KEY_USAGE: '551d25',
};

/** Names and identifiers are in hex. */
export interface Fields {
  readonly isVersion1: boolean;
  readonly algorithm: string;
  readonly issuer: string;
  readonly subject: string;
  readonly extensions: ReadonlyMap<string, Uint8Array>;
  readonly critical: readonly string[];
}

/** The items of an extension that is a SEQUENCE. */
export const listIn = (value: Uint8Array | undefined): Element[] | undefined =>
  value && elements(insideFirst(value));

export const textOf = ({ contents }: Element): string =>
  Buffer.from(contents).toString('latin1').toLowerCase();

export function fieldsOf(der: Uint8Array): Fields {
  const all = certificateFields(der);
  const [algorithm, issuer, , subject] = all
    .filter(({ tag }) => tag === SEQUENCE)
    .map(({ contents }) => toHex(contents));
  // §4.1.1.2: the signature is checked by a second copy, which is not signed.
  if (toHex(contentsOf(listIn(der)![1])) !== algorithm) throw refuse('MALFORMED');
  const extensions = new Map<string, Uint8Array>();
  const critical: string[] = [];
  for (const { contents } of listIn(all.find(({ tag }) => tag === EXTENSIONS)?.contents) ?? []) {
    const parts = elements(contents);
    const id = toHex(contentsOf(parts[0]));
    if (extensions.has(id)) throw refuse('MALFORMED');
    extensions.set(id, contentsOf(parts.at(-1)));
    if (parts.length > 2 && parts[1].contents[0]) critical.push(id);
  }
  return { isVersion1: all[0].tag !== VERSION, algorithm, issuer, subject, extensions, critical };
}

/** Every name that a certificate claims. As in OpenSSL, a leaf with no DNS name has its common name as one. */
export function namesOf({ subject, extensions }: Fields, isLeaf: boolean): Element[] {
  const names = listIn(extensions.get(Extension.SUBJECT_ALT_NAME)) ?? [];
  const takesCommonName = isLeaf && !names.some(({ tag }) => tag === DNS_NAME);
  const directoryName = Buffer.from(subject, 'hex');
  for (const attribute of elements(directoryName).flatMap(({ contents }) => elements(contents))) {
    const [type, { contents }] = elements(attribute.contents);
    const id = toHex(type.contents);
    if (id === COMMON_NAME && takesCommonName) names.push({ tag: DNS_NAME, contents });
    if (id === EMAIL_ADDRESS) names.push({ tag: EMAIL, contents });
  }
  return [...names, { tag: DIRECTORY_NAME, contents: directoryName }];
}
