import { execFileSync, spawnSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { PathValidator } from '../../src/tls/x509/path-validation.ts';
import { readCertificateEntries } from '../../src/tls/x509/pem.ts';
import { trustFrom } from '../../src/tls/x509/trust.ts';
import { DAY, makeCa, makeCertificate, writeCertificate } from '../support/certificates.ts';
import { scratchFolder } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { cases, edited, leaf, past, root, usage } from './chains.ts';
import { failure, handshake, identity, newClient, newServer } from './pair.ts';

const folder = scratchFolder();

function verdict({ ca, cert, key }, servername = 'localhost') {
  try {
    return handshake(newClient({ ca, servername }), newServer({ cert, key })).client.completed;
  } catch (error) {
    expect(error.message).toMatch(/^the server's certificate .+\. [A-Z].+\.$/);
    return error.code;
  }
}

describeWith(
  { programs: ['openssl'] },
  "the client's verdict, which is also that of `openssl verify`",
  () => {
    it.each(
      cases.map(([name, make, host, refusal]) => ({
        name,
        make,
        host,
        refusal,
        says: refusal ?? 'accepted',
      })),
    )('$name: $says', async ({ make, host, refusal }) => {
      const made = await make();
      expect(verdict(made, host)).toBe(refusal ? `ERR_TLS_CERT_${refusal}` : true);

      const { cert, ca } = writeCertificate(folder, made);
      const rules = '-purpose sslserver -auth_level 2 -partial_chain -no-CApath -no-CAstore'.split(' ');
      const name = [isIP(host) ? '-verify_ip' : '-verify_hostname', host];
      expect(
        spawnSync('openssl', ['verify', ...rules, ...name, '-CAfile', ca, '-untrusted', cert, cert]).status,
      ).toBe(refusal ? 2 : 0);
    });

    it.each([['ed448'], ['ec', '-pkeyopt', 'ec_paramgen_curve:secp256k1']])(
      'a %s key is refused by its kind',
      (...keyType) => {
        const pem = execFileSync(
          'openssl',
          [
            'req',
            '-x509',
            '-newkey',
            ...keyType,
            '-nodes',
            '-subj',
            '/CN=localhost',
            '-keyout',
            join(folder, 'odd.key'),
          ],
          { stdio: 'pipe' },
        );
        expect(
          failure(() => trustFrom({ ca: pem }).check([new X509Certificate(pem).raw], 'localhost')).code,
        ).toBe('ERR_TLS_CERT_KEY_TYPE');
      },
    );

    it('a key that cannot sign at all gets no verdict from OpenSSL', () => {
      const run = (command, input) =>
        execFileSync('openssl', command.split(' '), { cwd: folder, input, stdio: 'pipe' });
      writeCertificate(folder, root, 'root');
      run('pkey -pubout -out x25519.pem', run('genpkey -algorithm x25519'));
      const pem = run('x509 -new -subj /CN=localhost -force_pubkey x25519.pem -CA root.pem -CAkey root.key');
      expect(
        new PathValidator({ anchors: readCertificateEntries(root.pem, 'ca') }).problemWith([
          new X509Certificate(pem),
        ]),
      ).toBe('OpenSSL could not use it');
    });

    it.each([[[]], [['-pkeyopt', 'rsa_pss_keygen_md:sha384', '-pkeyopt', 'rsa_pss_keygen_mgf1_md:sha384']]])(
      'an RSA-PSS key is accepted, with the restrictions %j',
      (restrictions) => {
        const key = join(folder, 'pss.key');
        const cert = execFileSync(
          'openssl',
          [
            'req',
            '-x509',
            '-newkey',
            'rsa-pss',
            ...restrictions,
            '-nodes',
            '-subj',
            '/CN=localhost',
            '-keyout',
            key,
          ],
          { stdio: 'pipe' },
        );
        expect(verdict({ cert, ca: cert, key: readFileSync(key) })).toBe(true);
      },
    );
  },
);

describe('the client', () => {
  it('asks more than OpenSSL does of key usage and wildcards', async () => {
    expect(verdict(await leaf(usage('keyAgreement')))).toBe('ERR_TLS_CERT_KEY_USAGE');
    expect(verdict(await leaf({ names: ['w*.example.test'] }), 'www.example.test')).toBe(
      'ERR_TLS_CERT_WRONG_HOST',
    );
  });

  it('trusts every certificate of every ca given', async () => {
    const made = await leaf();
    for (const ca of [[identity.ca, Buffer.from(root.ca)], identity.ca + root.ca])
      expect(verdict({ ...made, ca })).toBe(true);
  });

  it('validates a chain that is longer than one TLS record', async () => {
    const spare = (await makeCa({ subject: `CN=${'x'.repeat(60)}` })).pem;
    const names = Array.from({ length: 1000 }, (_, i) => `host-${i}.example.test`);
    const made = await edited(leaf({ names }), ({ cert }) => ({ cert: cert + spare }));
    expect(verdict(made, names[999])).toBe(true);
    expect(failure(() => handshake(newClient({ ca: root.ca }), newServer(made))).message.length).toBeLessThan(
      400,
    );
  });

  it('accepts anything when insecure, but only if that is exactly true', async () => {
    const server = newServer(await makeCertificate({ ...past, names: ['example.test'] }));
    expect(handshake(newClient({ insecure: true }), server).client.completed).toBe(true);
    expect(failure(() => handshake(newClient({ insecure: 'false' }), server)).code).toMatch(/^ERR_TLS_CERT_/);
  });

  it('does not carry a verdict over to another host, or past expiry', async () => {
    const notAfter = new Date(Math.floor(Date.now() / 1000) * 1000 + DAY);
    const made = await leaf({ notAfter });
    expect([verdict(made), verdict(made, 'example.test')]).toEqual([true, 'ERR_TLS_CERT_WRONG_HOST']);

    // OpenSSL keeps the real time, so a fresh verdict shows as a new object.
    const checkAt = (offsetMs) =>
      trustFrom({ ca: made.ca }).check(
        [new X509Certificate(made.pem).raw],
        'localhost',
        +notAfter + offsetMs,
      );
    const remembered = checkAt(-2);
    expect(checkAt(-1)).toBe(remembered);
    expect(checkAt(0)).not.toBe(remembered);
  });

  it("keeps a certificate's control characters out of its messages", async () => {
    const made = await leaf({ names: [], subject: [{ CN: ['a\u001b[2J\n\u009b\u202eb'] }] });
    expect(failure(() => handshake(newClient({ ca: root.ca }), newServer(made))).message).toMatch(/^[ -~]+$/);
  });

  it('refuses bytes that are not exactly one certificate', () => {
    const { raw } = new X509Certificate(identity.cert);
    for (const bytes of [
      raw.subarray(0, -1),
      Buffer.concat([raw, Buffer.of(0)]),
      Buffer.from(identity.cert),
    ]) {
      expect(failure(() => trustFrom({ ca: identity.ca }).check([bytes], 'localhost')).code).toBe(
        'ERR_TLS_CERT_MALFORMED',
      );
    }
  });
});

describe('in a fresh process', () => {
  const files = writeCertificate(folder, identity, 'fresh');
  const other = writeCertificate(folder, root, 'other');
  const run = (env, ...ca) =>
    JSON.parse(
      execFileSync(
        process.execPath,
        ['--import', 'tsx', 'test/tls/fixtures/handshake.ts', files.cert, files.key, ...ca],
        { env: { ...process.env, ...env } },
      ),
    );

  it("Node's roots are the default, with NODE_EXTRA_CA_CERTS, and ca replaces them", () => {
    expect(verdict({ ...identity, ca: undefined })).toBe('ERR_TLS_CERT_UNKNOWN_ISSUER');
    expect(run({ NODE_EXTRA_CA_CERTS: files.ca }).outcome).toBe(true);
    expect(run({ NODE_EXTRA_CA_CERTS: files.ca }, other.ca).outcome).toBe('ERR_TLS_CERT_UNKNOWN_ISSUER');
  });

  it('without koffi, certificates are still verified and noble protects the packets', () => {
    expect(run({ WITHOUT_KOFFI: '1' }, files.ca)).toEqual({
      outcome: true,
      providers: ['noble'],
      auto: 'noble',
      byName: expect.stringContaining('cannot load koffi'),
    });
  });

  it('NODE_TLS_REJECT_UNAUTHORIZED=0 does not turn verification off', () => {
    expect(run({ NODE_TLS_REJECT_UNAUTHORIZED: '0', NODE_NO_WARNINGS: '1' }, other.ca).outcome).toBe(
      'ERR_TLS_CERT_UNKNOWN_ISSUER',
    );
  });
});
