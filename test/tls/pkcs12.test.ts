import { expect, it } from 'vitest';
import { concat } from '../../src/common/bytes.ts';
import { elements, encode } from '../../src/tls/x509/der.ts';
import { loadIdentity } from '../../src/tls/x509/identity.ts';
import { makeCa, makeCertificate, makeLargeChain, makePkcs12 } from '../support/certificates.ts';
import { describeWith } from '../support/requirements.ts';
import { failure } from './pair.ts';

const issuer = await makeCa({ issuer: await makeCa() });
const made = await makeCertificate({ issuer });
const passphrase = 'pässword 1';
const TRIPLE_DES = '-keypbe PBE-SHA1-3DES -certpbe PBE-SHA1-3DES -macalg sha1'.split(' ');

function expectRead(options, { cert, key } = made) {
  const identity = loadIdentity(options);
  expect([identity.chain.join(''), identity.key.export({ type: 'pkcs8', format: 'pem' })]).toEqual([
    cert,
    key,
  ]);
}

describeWith({ programs: ['openssl'] }, 'PKCS#12', () => {
  it.each(['ecdsa', 'P-521', 'ed25519', 'rsa'])('gives an %s key and its chain', async (keyType) => {
    const other = await makeCertificate({ issuer, keyType });
    expectRead({ pfx: makePkcs12(other, passphrase), passphrase }, other);
  });

  it("is read with a long chain, Windows's cipher, no passphrase, or in node:tls's list", async () => {
    const large = await makeLargeChain();
    expectRead({ pfx: makePkcs12(large, '') }, large);
    expectRead({ pfx: makePkcs12(made, '', ...TRIPLE_DES) });
    expectRead({ pfx: [{ buf: makePkcs12(made, passphrase, ...TRIPLE_DES), passphrase }] });
  });

  it("is read with BER's open lengths and cut strings", () => {
    const open = (tag, ...parts) => concat([Uint8Array.of(tag, 0x80), ...parts, Uint8Array.of(0, 0)]);
    const inside = ({ contents }) => elements(contents);
    const same = ({ tag, contents }) => encode(tag, contents);
    const [version, authSafe, mac] = inside(elements(makePkcs12(made, passphrase))[0]);
    const [type, value] = inside(authSafe);
    const [{ contents }] = inside(value);
    const cut = open(0x24, encode(4, contents.subarray(0, 300)), encode(4, contents.subarray(300)));
    expectRead({
      pfx: open(0x30, same(version), open(0x30, same(type), open(0xa0, cut)), same(mac)),
      passphrase,
    });
  });

  it('is refused with the cause, and never the passphrase', () => {
    const pfx = makePkcs12(made, passphrase);
    for (const [options, cause] of [
      [{ pfx }, /no passphrase was given/],
      [{ pfx, passphrase: 'guess' }, /passphrase is wrong/],
      [{ pfx, passphrase: `${passphrase} ` }, /spaces at its ends/],
      [{ pfx, passphrase: '' }, /passphrase is empty/],
      [{ pfx, passphrase: 123456 }, /^passphrase must be a string.$/],
      [{ pfx: pfx.subarray(0, 500), passphrase }, /damaged/],
      [{ pfx: makePkcs12(made, passphrase, '-nokeys'), passphrase }, /with a key/],
      [{ pfx: makePkcs12(made, passphrase, '-legacy'), passphrase }, /RC2/],
      [{ pfx, cert: made.cert }, /one or the other/],
    ]) {
      const { message } = failure(() => loadIdentity(options));
      expect(message).toMatch(cause);
      expect(message).not.toMatch(/pässword|guess/);
    }
  });
});
