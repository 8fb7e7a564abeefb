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
export const [OTHER_NAME, EMAIL, DNS_NAME, IP_ADDRESS, DIRECTORY_NAME] = [0xa0, 0x81, 0x82, 0x87, 0xa4];
const UTC_TIME = 0x17;
/** UniversalString and BMPString, whose characters are wider than a byte. */
const WIDE_STRINGS = [0x1c, 0x1e];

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
  KEY_ID: '551d0e',
  AUTHORITY: '551d23',
  CRL_PLACES: '551d1f',
  NETSCAPE_TYPE: '6086480186f8420101',
};

/** The extensions that OpenSSL reads from every certificate: the tag of each, then those of its items, in hex. */
const SHAPES: Readonly<Record<string, RegExp | undefined>> = {
  [Extension.KEY_USAGE]: /^03$/,
  [Extension.SUBJECT_ALT_NAME]: /^30(a[0345]|8[12678])*$/,
  [Extension.BASIC_CONSTRAINTS]: /^30(01)?(02)?$/,
  [Extension.NAME_CONSTRAINTS]: /^30(a0)?(a1)?$/,
  [Extension.EXTENDED_KEY_USAGE]: /^30(06)*$/,
  [Extension.KEY_ID]: /^04$/,
  [Extension.AUTHORITY]: /^30(80)?(a1)?(82)?$/,
  [Extension.CRL_PLACES]: /^(30)+$/,
  [Extension.NETSCAPE_TYPE]: /^03$/,
};

/** Names and identifiers are in hex. */
export interface Fields {
  readonly isVersion1: boolean;
  readonly serialNumber: string;
  readonly algorithm: string;
  readonly validity: readonly Element[];
  readonly keyInfo: string;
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

/** §4.1.2.5. NaN unless it is a real time, written as that section says. */
export function timeOf(time: Element): number {
  const text = textOf(time);
  const century = time.tag !== UTC_TIME ? '' : text < '50' ? '20' : '19';
  const iso = (century + text).replace(/^(\d{4})(..)(..)(..)(..)(..)z$/, '$1-$2-$3T$4:$5:$6.000Z');
  return new Date(iso).toJSON() === iso ? Date.parse(iso) : NaN;
}

function shapeOf(value: Uint8Array): string {
  const all = elements(value).flatMap((one) =>
    one.tag === SEQUENCE ? [one, ...elements(one.contents)] : one,
  );
  return toHex(Uint8Array.from(all, ({ tag }) => tag));
}

export function fieldsOf(der: Uint8Array): Fields {
  const all = certificateFields(der);
  const isVersion1 = all[0].tag !== VERSION;
  const own = all.slice(isVersion1 ? 0 : 1);
  const [serialNumber, algorithm, issuer, , subject, keyInfo] = own.map(({ contents }) => toHex(contents));
  // §4.1.1.2: the signature is checked by a second copy, which is not signed.
  if (toHex(contentsOf(listIn(der)![1])) !== algorithm) throw refuse('MALFORMED');
  const extensions = new Map<string, Uint8Array>();
  const critical: string[] = [];
  for (const { contents } of listIn(all.find(({ tag }) => tag === EXTENSIONS)?.contents) ?? []) {
    const parts = elements(contents);
    const [id, value] = [toHex(contentsOf(parts[0])), contentsOf(parts.at(-1))];
    if (extensions.has(id) || SHAPES[id]?.test(shapeOf(value)) === false) throw refuse('MALFORMED');
    extensions.set(id, value);
    if (parts.length > 2 && parts[1].contents[0]) critical.push(id);
  }
  const validity = elements(own[3].contents);
  return { isVersion1, serialNumber, algorithm, issuer, validity, subject, keyInfo, extensions, critical };
}

/** Every name that a certificate claims. As in OpenSSL, a leaf with no DNS name has its common name as one. */
export function namesOf({ subject, extensions }: Fields, isLeaf: boolean): Element[] {
  const names = listIn(extensions.get(Extension.SUBJECT_ALT_NAME)) ?? [];
  const takesCommonName = isLeaf && !names.some(({ tag }) => tag === DNS_NAME);
  const directoryName = Buffer.from(subject, 'hex');
  for (const attribute of elements(directoryName).flatMap(({ contents }) => elements(contents))) {
    const [type, { tag, contents }] = elements(attribute.contents);
    const id = toHex(type.contents);
    // A name with a zero in it is no host's, and meets no constraint.
    if (id === COMMON_NAME && takesCommonName)
      names.push({ tag: DNS_NAME, contents: WIDE_STRINGS.includes(tag) ? Uint8Array.of(0) : contents });
    if (id === EMAIL_ADDRESS) names.push({ tag: EMAIL, contents });
  }
  return [...names, { tag: DIRECTORY_NAME, contents: directoryName }];
}
