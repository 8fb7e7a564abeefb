/** What TLS writes for later: certificates, DER and saved sessions. */
import { execFileSync } from 'node:child_process';
import { createHash, X509Certificate } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { concat } from '../../src/common/bytes.ts';
import { decodeSession, encodeSession } from '../../src/tls/saved-session.ts';
import { elements, encode } from '../../src/tls/x509/der.ts';
import { selfSignedCertificate } from '../../src/tls/x509/self-signed.ts';
import { DAY, x509 } from '../support/certificates.ts';
import { scratchFolder } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { nodeAccepts } from './verdicts.ts';

afterEach(() => vi.useRealTimers());

describe('a self-signed certificate', async () => {
  const many = Array.from({ length: 20 }, (_, index) => `host-${index}.example.test`);
  const { cert, key } = await selfSignedCertificate(['localhost', '192.0.2.1', '2001:db8::1', ...many]);

  it('is accepted by node:tls, for its names only', async () => {
    const accepts = (servername) => nodeAccepts({ cert, key }, { ca: cert, servername });
    expect([await accepts('localhost'), await accepts(many[19]), await accepts('other')]).toEqual([
      true,
      true,
      false,
    ]);
  });

  it('has the fields that another parser expects', async () => {
    const parsed = new x509.X509Certificate(cert);
    expect(await parsed.verify()).toBe(true);
    expect(parsed.extensions).toMatchObject([
      { critical: true, ca: false },
      { critical: true, usages: x509.KeyUsageFlags.digitalSignature },
      { critical: false, usages: [x509.ExtendedKeyUsage.serverAuth] },
      { critical: false, type: '2.5.29.17' },
    ]);
  });

  it('has the right dates across the start of 2050, where their form changes', async () => {
    const now = Date.parse('2049-12-25T12:00:00Z');
    vi.useFakeTimers({ now, toFake: ['Date'] });
    const { validFrom, validTo } = new X509Certificate((await selfSignedCertificate(['a'])).cert);
    expect([validFrom, validTo].map(Date.parse)).toEqual([now - DAY / 24, now + 13 * DAY]);
  });

  describeWith({ programs: ['openssl'] }, 'with openssl', () => {
    const path = join(scratchFolder(), 'cert.pem');
    it.each(['-verify_hostname localhost', '-verify_ip 192.0.2.1', '-verify_ip 2001:db8::1'])(
      'passes %s',
      (flags) => {
        writeFileSync(path, cert);
        const strictly = `verify -x509_strict -check_ss_sig -purpose sslserver ${flags}`.split(' ');
        expect(String(execFileSync('openssl', [...strictly, '-trusted', path, path]))).toBe(`${path}: OK\n`);
      },
    );
  });
});

it.each([0, 1, 127, 128, 255, 256, 65_535, 65_536])('DER of %i bytes is read back', (length) => {
  const [{ tag, contents }, ...rest] = elements(encode(4, Buffer.alloc(length, 7)));
  expect([tag, Buffer.alloc(length, 7).equals(contents), rest]).toEqual([4, true, []]);
});

describe('a saved session', () => {
  const seldom = (usual, ...odd) => fc.oneof({ weight: 20, arbitrary: usual }, fc.constantFrom(...odd));
  const number = seldom(fc.nat(0xffff), -1, NaN, 2 ** 16, 2 ** 32, 2 ** 48);
  const bytes = seldom(fc.uint8Array(), new Uint8Array(256));
  const text = seldom(fc.string({ unit: 'grapheme' }), 'é'.repeat(128));
  const sessions = fc.record({
    ...{ scope: text, psk: bytes, ticket: bytes, ageAdd: number, receivedAt: number, expiresAt: number },
    ...{ validUntil: number, chain: fc.array(bytes), earlySuite: number, alpn: text, transportState: bytes },
    quicVersion: number,
  });

  it('is refused by its writer, or read back', () => {
    const outcomes = new Set();
    const property = fc.property(sessions, (session) => {
      let saved;
      try {
        saved = encodeSession(session);
      } catch (error) {
        return void outcomes.add(error.name);
      }
      outcomes.add('written');
      expect(decodeSession(saved, session.scope)).toEqual({ ...session });
    });
    fc.assert(property);
    expect(outcomes).toEqual(new Set(['written', 'RangeError']));
  });

  it('is ignored if it lacks a field, even under a right checksum', () => {
    const one = Uint8Array.of(1);
    const saved = encodeSession({
      ...{ scope: 'a', psk: one, ticket: one, ageAdd: 1, receivedAt: 1, expiresAt: 1 },
      ...{ validUntil: 1, chain: [one], earlySuite: 1, alpn: 'h3', transportState: one, quicVersion: 1 },
    });
    const opens = (length) => {
      const body = saved.subarray(0, length);
      return decodeSession(concat([body, createHash('sha256').update(body).digest().subarray(0, 8)]), 'a');
    };
    expect([...saved.keys()].filter(opens)).toEqual([saved.length - 8]);
  });
});
