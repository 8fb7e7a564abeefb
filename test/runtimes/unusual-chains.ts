/** Chains that no ordinary tool would make, written byte by byte. */
import { generateKeyPairSync, sign } from 'node:crypto';
import { encode } from '../../src/tls/x509/der.ts';
import { toPem } from '../../src/tls/x509/pem.ts';

const hex = (text) => Buffer.from(text, 'hex');
const der = (tag, ...parts) => encode(tag, ...parts.map((part) => Buffer.from(part)));
const list = (...parts) => der(0x30, ...parts);
const oid = (id) => der(0x06, hex(id));
const nameOf = (text, tag = 0x0c) => list(der(0x31, list(oid('550403'), der(tag, text))));
const dns = (name) => der(0x82, name);
const newKeys = () => generateKeyPairSync('ec', { namedCurve: 'P-256' });

const [KEY_ID, USAGE, NAMES, BASIC, CONSTRAINTS] = ['551d0e', '551d0f', '551d11', '551d13', '551d1e'];
const [CRL_PLACES, AUTHORITY, PURPOSES] = ['551d1f', '551d23', '551d25'];
const [NETSCAPE, PROXY, ADDRESSES] = ['6086480186f8420101', '2b0601050507010e', '2b06010505070107'];
const ALGORITHM = list(oid('2a8648ce3d040302'));
const CA = { [BASIC]: hex('30030101ff'), [NAMES]: undefined };
const EXPIRED = { until: der(0x17, '210101000000Z') };
let serials = 0;

/** The other options are extensions, by their identifiers. */
function make(issuer, { name, keys = newKeys(), until, unusedBits = 0, ...more } = {}) {
  const subject = name ?? nameOf(`Test ${serials}`);
  const extensions = Object.entries({ [NAMES]: list(dns('www.a.test')), ...more })
    .filter(([, value]) => value)
    .map(([id, value]) => list(oid(id), der(0x04, value)));
  const fields = list(
    hex('a003020102'),
    der(0x02, [1, ++serials >> 8, serials]),
    ALGORITHM,
    issuer?.name ?? subject,
    list(der(0x17, '200101000000Z'), until ?? der(0x18, '21000101000000Z')),
    subject,
    keys.publicKey.export({ type: 'spki', format: 'der' }),
    extensions.length > 0 ? der(0xa3, list(...extensions)) : [],
  );
  const signature = sign('sha256', fields, (issuer?.keys ?? keys).privateKey);
  const raw = list(fields, ALGORITHM, der(0x03, [unusedBits], signature));
  return { name: subject, keys, raw, pem: toPem('CERTIFICATE', raw) };
}

const ca = (issuer, options) => make(issuer, { ...CA, ...options });
const root = ca(undefined, { [KEY_ID]: der(0x04, 'root') });
const [keyId, authority] = [(id) => der(0x04, id), (id) => list(der(0x80, id))];
const leaf = (options) => ({ sent: [make(root, options)] });
function under(caOptions, options) {
  const issuer = ca(root, caOptions);
  return { sent: [make(issuer, options), issuer] };
}
const subtrees = (tag, ...bases) => ({ [CONSTRAINTS]: list(der(tag, ...bases.map((base) => list(base)))) });
const [permits, excludes] = [0xa0, 0xa1].map((tag) => subtrees.bind(null, tag));
const also = (...names) => ({ [NAMES]: list(dns('www.a.test'), ...names) });
const commonName = (...name) => ({ [NAMES]: undefined, name: nameOf(...name) });
const many = (length) => Array.from({ length }, (_, at) => dns(`${at}.a.test`));
const mailbox = der(0xa0, oid('2b06010505070809'), der(0xa0, der(0x0c, 'é@b.test')));
const asClient = (chain) => ({ ...chain, holder: 'client' });
const twin = (of, issuer, options) => ca(issuer, { name: of.name, keys: of.keys, ...options });

const middle = ca(root);
const below = make(middle);
const stranger = ca();
const limited = ca(root, { [BASIC]: hex('30060101ff020100'), [KEY_ID]: keyId('old') });
const renewed = ca(limited, { name: limited.name, [KEY_ID]: keyId('new'), [AUTHORITY]: authority('old') });
const unmarked = ca(middle, { name: middle.name });
const loop = [twin(middle, stranger), twin(stranger, middle)];

export const sound = {
  'a plain chain': { sent: [below, middle] },
  'a client': asClient({ sent: [below, middle] }),
  'issuers out of order': { sent: [below, root, stranger, middle] },
  'an expired issuer before its renewal': { sent: [below, twin(middle, root, EXPIRED), middle] },
  'a root that is also cross-signed': { sent: [below, middle, twin(root, stranger, EXPIRED), stranger] },
  'a root reached by its cross-signature': { sent: [make(stranger), twin(stranger, root)] },
  'a new key that the old one signed': {
    sent: [make(renewed, { [AUTHORITY]: authority('new') }), limited, renewed],
  },
  'a trusted intermediate': { sent: [below], anchors: [middle] },
  'a trusted intermediate and its root': { sent: [below], anchors: [middle, root], partial: false },
  'a trusted leaf': { sent: [below, middle], anchors: [below] },
  'an unreadable anchor beside the right one': {
    ...leaf(),
    anchors: [ca(undefined, { [USAGE]: [5, 0] }), root],
  },
  'a permitted name in capitals': under(permits(dns('A.TEST'))),
  'a permitted subdomain': under(permits(dns('.a.test'))),
  'a permitted address': under(permits(der(0x87, hex('0a000000ff000000'))), also(der(0x87, hex('0a010203')))),
  'a constraint on a kind of name that is absent': under(permits(der(0x81, 'b.test'))),
  "a server by Netscape's type": leaf({ [NETSCAPE]: hex('03020640') }),
};

export const faulty = {
  "a client by Netscape's type": leaf({ [NETSCAPE]: hex('03020780') }),
  "a server by Netscape's type, as a client": asClient(leaf({ [NETSCAPE]: hex('03020640') })),
  'a server as a client': asClient(leaf({ [PURPOSES]: list(oid('2b06010505070301')) })),
  'any purpose': leaf({ [PURPOSES]: list(oid('551d2500')) }),
  'a purpose that is no identifier': leaf({ [PURPOSES]: list(der(0x04, hex('2b06010505070301'))) }),
  'a proxy certificate': leaf({
    [NAMES]: undefined,
    name: nameOf('www.a.test'),
    [PROXY]: list(list(oid('2b06010505071501'))),
  }),
  'addresses that its issuer lacks': leaf({
    [ADDRESSES]: list(list(der(0x04, [0, 1]), list(hex('0302000a')))),
  }),
  'the identifier of another key': leaf({ [AUTHORITY]: authority('other') }),
  'the serial number of another issuer': leaf({ [AUTHORITY]: list(der(0x82, [9])) }),
  "the name of another issuer's issuer": leaf({ [AUTHORITY]: list(der(0xa1, der(0xa4, stranger.name))) }),
  'a negative path length': under({ [BASIC]: hex('30060101ff0201ff') }),
  'a key usage that is no bit string': under({ [USAGE]: hex('04020106') }),
  'unreadable basic constraints': leaf({ [BASIC]: hex('0500') }),
  'unreadable places of revocation lists': leaf({ [CRL_PLACES]: hex('0500') }),
  'an unknown kind of name': leaf(also(der(0x8f, 'a'))),
  'a signature with unused bits': leaf({ unusedBits: 1 }),
  'an end in the year 49': leaf({ until: der(0x18, '00490101000000Z') }),
  'an end without seconds': leaf({ until: der(0x17, '4901010000Z') }),
  'an end on 31 February': leaf({ until: der(0x17, '490231000000Z') }),
  'a subtree with a maximum': under({ [CONSTRAINTS]: list(der(0xa0, list(dns('a.test'), der(0x81, [0])))) }),
  'a permitted name with a final dot': under(permits(dns('a.test')), { [NAMES]: list(dns('www.a.test.')) }),
  'a mailbox in UTF-8 that is not permitted': asClient(under(permits(der(0x81, 'a.test')), also(mailbox))),
  'an email address that is not permitted': under(permits(der(0x81, 'a.test')), also(der(0x81, 'a@b.test'))),
  'an excluded URI': under(excludes(der(0x86, 'b.test')), also(der(0x86, 'https://b.test/'))),
  'a subject that is not permitted': under(permits(der(0xa4, stranger.name))),
  'an address of five bytes': under(excludes(der(0x87, hex('0a000000ff000000'))), also(der(0x87, 'abcde'))),
  'an excluded common name in UTF-16': asClient(
    under(excludes(dns('a.test')), commonName(Buffer.from('www.a.test', 'utf16le').swap16(), 0x1e)),
  ),
  'a common name with a zero': asClient(under(permits(dns('a.test')), commonName('b.test\0.a.test'))),
  'UTF-16 whose bytes spell the host': leaf(commonName('www.a.test', 0x1e)),
  'a million pairs of names and constraints': under(
    permits(dns('a.test'), ...many(1100)),
    also(...many(1100)),
  ),
  'a new key that nothing tells from a root': { sent: [make(unmarked), unmarked, middle] },
  'a dead end before the right issuer': { sent: [below, twin(middle, stranger), middle] },
  'a loop': { sent: [below, ...loop, ...loop] },
  'a trusted leaf under an expired issuer': { sent: [below, twin(middle, root, EXPIRED)], anchors: [below] },
  'a trusted intermediate, where a root is needed': { sent: [below], anchors: [middle], partial: false },
  'a trusted new key, where a root is needed': { sent: [make(renewed)], anchors: [renewed], partial: false },
  'an expired anchor, and a way round it': {
    sent: [below, middle],
    anchors: [twin(middle, root, EXPIRED), root],
  },
};

/** What it takes to judge a chain, in a form that JSON can carry. */
export const toInput = ({ sent, anchors = [root], partial = true, holder = 'server' }) => ({
  chain: sent.map(({ raw }) => Buffer.from(raw).toString('base64')),
  options: { ca: anchors.map(({ pem }) => pem), allowPartialTrustChain: partial },
  holder,
});
