import { createPrivateKey, generateKeyPairSync, X509Certificate } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { makeCa, makeCertificate } from '../support/certificates.ts';
import { failure, handshake, newClient, newServer } from './pair.ts';

const issuer = await makeCa({ issuer: await makeCa() });
const ec = await makeCertificate({ issuer });
const rsa = await makeCertificate({ issuer, keyType: 'rsa' });
const keyAs = ({ key }, type, options) => createPrivateKey(key).export({ type, format: 'pem', ...options });
const encrypted = { cipher: 'aes-256-cbc', passphrase: 'open sesame' };

function chainServed(options, ca = ec.ca) {
  const { client } = handshake(newClient({ ca }), newServer({ key: undefined, ...options }));
  return client.session.peerCertificates.join('');
}

describe('a key is read as', () => {
  const parameters = '-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n';
  it.each([
    ['PKCS#8', ec, ec.key],
    ['SEC1', ec, keyAs(ec, 'sec1')],
    ['SEC1 after its parameters', ec, parameters + keyAs(ec, 'sec1')],
    ['PKCS#1', rsa, keyAs(rsa, 'pkcs1')],
    ['PKCS#8 in DER', ec, keyAs(ec, 'pkcs8', { format: 'der' })],
    ['SEC1 in DER', ec, keyAs(ec, 'sec1', { format: 'der' })],
    ['PKCS#1 in DER', rsa, keyAs(rsa, 'pkcs1', { format: 'der' })],
    ['encrypted PKCS#8', ec, keyAs(ec, 'pkcs8', encrypted)],
    ['encrypted PKCS#1', rsa, keyAs(rsa, 'pkcs1', encrypted)],
  ])('%s', (_, { cert }, key) => {
    expect(chainServed({ cert, key, passphrase: encrypted.passphrase })).toBe(cert);
  });
});

describe('certificates, keys and CAs are read', () => {
  it.each([
    ['with CRLF', (text) => text.replaceAll('\n', '\r\n')],
    ['with CR alone', (text) => text.replaceAll('\n', '\r')],
    ['after a BOM', (text) => Buffer.from(`\ufeff${text}`)],
    ['as UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['as big-endian UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
    [
      'amid other text',
      (text) => text.replaceAll('-----BEGIN', 'Bag Attributes\n  name: Zoë\n$&') + 'the end',
    ],
    ['with no final newline', (text) => text.trimEnd()],
    ['indented, as in YAML', (text) => text.replace(/^/gm, '    ')],
    ['on one line, as in a .env file', (text) => text.replaceAll('\n', '\\n')],
    ['with spaces for line breaks', (text) => text.replaceAll('\n', ' ')],
    ['with no-break spaces, as from a web page', (text) => Buffer.from(text.replaceAll(' ', '\u00a0'))],
    ['from JSON that escapes its slashes', (text) => JSON.stringify(text).replaceAll('/', '\\/')],
    [
      'as a setting, under an older one',
      (text) => `# PEM=${JSON.stringify(rsa.key + rsa.cert)}\nPEM="${text}"`,
    ],
    ['with no line break between blocks', (text) => text.replaceAll('-----\n-----', '----------')],
    ['with a BOM before each block', (text) => Buffer.from(text.replaceAll('-----BEGIN', '\ufeff$&'))],
    ['with blank lines', (text) => text.replaceAll('\n', ' \n\n')],
  ])('%s', (_, save) => {
    expect(chainServed({ cert: save(ec.cert), key: save(ec.key) }, save(ec.ca))).toBe(ec.cert);
  });

  it.each([
    ['key first', ec.key + ec.cert],
    ['key last', ec.cert + ec.key],
    ['leaf last', issuer.pem + ec.key + ec.pem],
  ])('from one file, %s', (_, cert) => {
    expect(chainServed({ cert })).toBe(ec.cert);
  });

  it('from DER', () => {
    const [cert, ca] = [ec.pem, issuer.pem].map((pem) => new X509Certificate(pem).raw);
    expect(chainServed({ cert, key: ec.key }, ca)).toBe(ec.pem);
  });
});

describe('a server does not start with', async () => {
  const other = generateKeyPairSync('ec', {
    namedCurve: 'P-256',
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  }).privateKey;
  const damage = (pem) => pem.replace(/\n.{8}/, '\n');
  it.each([
    ["another certificate's key", { key: other }, 'KEY_MISMATCH', 'does not match'],
    ['a key of another kind', { key: rsa.key }, 'KEY_MISMATCH', 'does not match'],
    ["its CA's key", { key: issuer.key }, 'KEY_MISMATCH', 'does not match'],
    ['1024-bit RSA', await makeCertificate({ keyType: 'rsa-1024' }), 'KEY_UNSUPPORTED', '1024-bit'],
    ['no key', { key: undefined }, 'INVALID_PEM', 'no key was given'],
    ['the files swapped', { cert: ec.key, key: ec.cert }, 'INVALID_PEM', 'only PRIVATE KEY'],
    ['a file name for its contents', { cert: 'cert.pem' }, 'INVALID_PEM', 'not its name'],
    ['an empty file', { cert: Buffer.alloc(0) }, 'INVALID_PEM', 'no certificate'],
    ['a number', { cert: 7 }, 'INVALID_PEM', 'string or bytes'],
    ['a chain cut short', { cert: ec.cert.slice(0, -100) }, 'INVALID_PEM', 'cut short'],
    [
      'a chain that lost a BEGIN line',
      { cert: ec.pem + issuer.pem.replace(/.*\n/, '') },
      'INVALID_PEM',
      'BEGIN line',
    ],
    ['a chain cut in its BEGIN line', { cert: `${ec.pem}-----BEGIN CERTIF` }, 'INVALID_PEM', 'cut short'],
    [
      'a certificate that is commented out',
      { cert: ec.pem.replace(/^/gm, '# ') },
      'INVALID_PEM',
      'in comments',
    ],
    ['a damaged intermediate', { cert: ec.pem + damage(issuer.pem) }, 'INVALID_PEM', 'certificate 2'],
    ['a damaged key', { key: damage(ec.key) }, 'INVALID_PEM', 'damaged'],
    [
      'an encrypted key and no passphrase',
      { key: keyAs(ec, 'pkcs8', encrypted) },
      'KEY_PASSPHRASE',
      'no passphrase',
    ],
    [
      'the wrong passphrase',
      { key: keyAs(ec, 'sec1', encrypted), passphrase: 'x' },
      'KEY_PASSPHRASE',
      'wrong',
    ],
  ])('%s', (_, options, code, words) => {
    expect(failure(() => newServer({ ...ec, ...options }))).toMatchObject({
      code: `ERR_TLS_${code}`,
      message: expect.stringContaining(words),
    });
  });
});
