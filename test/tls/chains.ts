/** Chains, sound and faulty, on which we must agree with OpenSSL and node:tls. */
import { DAY, makeCa, makeCertificate, x509 } from '../support/certificates.ts';
import { identity } from './pair.ts';

export const root = await makeCa();
export const leaf = (options = {}) => makeCertificate({ issuer: root, ...options });
export const intermediate = (options = {}) => makeCa({ issuer: root, ...options });
export const under = async (issuer, options = {}) => leaf({ issuer: await issuer, ...options });
export const days = (count) => new Date(Date.now() + count * DAY);
export const past = { notBefore: days(-9), notAfter: days(-2) };

const der = (tag, ...contents) => [tag, contents.flat().length, ...contents.flat()];
export const [PERMITTED, EXCLUDED] = [0xa0, 0xa1];
export const dns = (name) => der(0x82, [...Buffer.from(name)]);
export const constrained = (kind, name) =>
  intermediate({
    extensions: [
      new x509.Extension('2.5.29.30', true, Uint8Array.from(der(0x30, der(kind, der(0x30, name))))),
    ],
  });
export const usage = (flag) => ({
  extensions: [new x509.KeyUsagesExtension(x509.KeyUsageFlags[flag], true)],
});
const clientsOnly = { extensions: [new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.clientAuth])] };
const unknown = (critical) => ({
  extensions: [new x509.Extension('1.3.6.1.4.1.32473.2', critical, Uint8Array.of(5, 0))],
});
export const edited = async (made, edit) => ({ ...(await made), ...edit(await made) });

/** What is presented, the host asked for, and the refusal if there is one. */
export const cases = [
  ['a leaf of the root', () => leaf(), 'localhost'],
  ['an IPv4 address', () => leaf(), '127.0.0.1'],
  ['an IPv6 address', () => leaf(), '::1'],
  ['a leaf of an intermediate', () => under(intermediate({ pathLength: 0 })), 'localhost'],
  ['an RSA chain', () => under(intermediate({ keyType: 'rsa' }), { keyType: 'rsa' }), 'localhost'],
  [
    'a chain that includes its root',
    () => edited(leaf(), ({ cert }) => ({ cert: cert + root.pem })),
    'localhost',
  ],
  [
    'a chain with a spare, expired certificate',
    async () => {
      const spare = await makeCa(past);
      return edited(under(intermediate()), ({ cert, pem }) => ({ cert: cert.replace(pem, pem + spare.pem) }));
    },
    'localhost',
  ],
  ['a leaf that is itself the anchor', () => edited(leaf(), ({ pem }) => ({ ca: pem })), 'localhost'],
  ['a wildcard', () => leaf({ names: ['*.example.test'] }), 'www.example.test'],
  ['a common name, when there is no other', () => leaf({ names: [], subject: 'CN=localhost' }), 'localhost'],
  [
    'a permitted name',
    () => under(constrained(PERMITTED, dns('example.test')), { names: ['a.example.test'] }),
    'a.example.test',
  ],
  ['an unknown extension that is not critical', () => leaf(unknown(false)), 'localhost'],

  ['an expired leaf', () => leaf(past), 'localhost', 'EXPIRED'],
  ['an expired intermediate', () => under(intermediate(past)), 'localhost', 'EXPIRED'],
  ['an expired root', () => under(makeCa(past)), 'localhost', 'EXPIRED'],
  ['a leaf from the future', () => leaf({ notBefore: days(2) }), 'localhost', 'NOT_YET_VALID'],
  ['another name', () => leaf(), 'example.test', 'WRONG_HOST'],
  ['another address', () => leaf(), '127.0.0.2', 'WRONG_HOST'],
  [
    'an address as the common name',
    () => leaf({ names: [], subject: 'CN=127.0.0.1' }),
    '127.0.0.1',
    'WRONG_HOST',
  ],
  [
    'a common name beside other names',
    () => leaf({ subject: 'CN=example.test' }),
    'example.test',
    'WRONG_HOST',
  ],
  ['a wildcard for two labels', () => leaf({ names: ['*.example.test'] }), 'a.b.example.test', 'WRONG_HOST'],
  ['a wildcard for no label', () => leaf({ names: ['*.example.test'] }), 'example.test', 'WRONG_HOST'],
  [
    'a self-signed leaf',
    () => edited(makeCertificate(), () => ({ ca: root.ca })),
    'localhost',
    'SELF_SIGNED',
  ],
  ['another root', () => edited(leaf(), () => ({ ca: identity.ca })), 'localhost', 'UNKNOWN_ISSUER'],
  [
    'another root, sent along',
    () => edited(leaf(), ({ cert }) => ({ cert: cert + root.pem, ca: identity.ca })),
    'localhost',
    'UNKNOWN_ISSUER',
  ],
  [
    'a missing intermediate',
    () => edited(under(intermediate()), ({ pem }) => ({ cert: pem })),
    'localhost',
    'UNKNOWN_ISSUER',
  ],
  [
    "a forger who took the root's name",
    () => edited(under(makeCa({ subject: root.subject })), () => ({ ca: root.ca })),
    'localhost',
    'BAD_SIGNATURE',
  ],
  ['a leaf issued by a leaf', () => under(leaf()), 'localhost', 'ISSUER_NOT_CA'],
  [
    'a leaf issued by a trusted, self-signed leaf',
    () => under(makeCertificate()),
    'localhost',
    'ISSUER_NOT_CA',
  ],
  [
    'a leaf issued by a trusted leaf that may sign certificates',
    () => under(makeCertificate(usage('keyCertSign'))),
    'localhost',
    'ISSUER_NOT_CA',
  ],
  [
    'a leaf issued by a leaf whose key may sign certificates',
    () => under(leaf(usage('keyCertSign'))),
    'localhost',
    'ISSUER_NOT_CA',
  ],
  [
    'a CA whose key may not sign certificates',
    () => under(intermediate(usage('digitalSignature'))),
    'localhost',
    'ISSUER_NOT_CA',
  ],
  [
    'a path longer than a CA allows',
    async () => under(intermediate({ issuer: await intermediate({ pathLength: 0 }) })),
    'localhost',
    'PATH_TOO_LONG',
  ],
  [
    'a name that is not permitted',
    () => under(constrained(PERMITTED, dns('example.test'))),
    'localhost',
    'NAME_CONSTRAINT',
  ],
  ['an excluded name', () => under(constrained(EXCLUDED, dns('localhost'))), 'localhost', 'NAME_CONSTRAINT'],
  [
    'an excluded common name',
    () => under(constrained(EXCLUDED, dns('example.test')), { names: [], subject: 'CN=a.example.test' }),
    'a.example.test',
    'NAME_CONSTRAINT',
  ],
  [
    'an excluded address',
    () => under(constrained(EXCLUDED, der(0x87, [127, 0, 0, 0, 255, 0, 0, 0]))),
    '127.0.0.1',
    'NAME_CONSTRAINT',
  ],
  ['a leaf for clients only', () => leaf(clientsOnly), 'localhost', 'PURPOSE'],
  [
    'a trusted, self-signed leaf for clients only',
    () => makeCertificate(clientsOnly),
    'localhost',
    'PURPOSE',
  ],
  ['a CA for clients only', () => under(intermediate(clientsOnly)), 'localhost', 'PURPOSE'],
  ['a leaf whose key may only sign certificates', () => leaf(usage('keyCertSign')), 'localhost', 'KEY_USAGE'],
  ['an unknown critical extension', () => leaf(unknown(true)), 'localhost', 'CRITICAL_EXTENSION'],
  [
    "a CA's unknown critical extension",
    () => under(intermediate(unknown(true))),
    'localhost',
    'CRITICAL_EXTENSION',
  ],
  ['a SHA-1 signature', () => leaf({ hash: 'SHA-1' }), 'localhost', 'WEAK'],
  ['a CA with 1024-bit RSA', () => under(intermediate({ keyType: 'rsa-1024' })), 'localhost', 'WEAK'],
];
