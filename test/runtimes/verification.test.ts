/** Deno and Bun as the clients of a Node server that lies in one way or another. */
import { createPrivateKey } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { expect, it, onTestFinished } from 'vitest';
import { serve } from '../../src/http/index.ts';
import { startListener } from '../../src/quic/listen.ts';
import { CertificateStore } from '../../src/tls/x509/store.ts';
import { makeCa, makeCertificate, writeCertificate } from '../support/certificates.ts';
import { scratchFolder } from '../support/programs.ts';
import { cases, constrained, dns, EXCLUDED, leaf, PERMITTED, under } from '../tls/chains.ts';
import { describeRuntimes, Runtime } from './runtime.ts';

const KEY_TYPES = ['ecdsa', 'P-384', 'P-521', 'ed25519', 'rsa'];
const folder = scratchFolder();

async function withPss(making) {
  const ca = await making;
  const algorithm = { name: 'RSA-PSS', hash: 'SHA-256', saltLength: 32 };
  const der = await crypto.subtle.exportKey('pkcs8', ca.keys.privateKey);
  const privateKey = await crypto.subtle.importKey('pkcs8', der, algorithm, false, ['sign']);
  return { ...ca, algorithm, keys: { privateKey } };
}

const moreCases = [
  ...KEY_TYPES.flatMap((keyType) => {
    const issuer = makeCa({ keyType });
    const forged = async () => {
      const { subject, ca } = await issuer;
      return { ...(await under(makeCa({ keyType, subject }))), ca };
    };
    return [
      [`${keyType} throughout`, () => under(issuer, { keyType }), 'localhost'],
      [`a forged ${keyType} signature`, forged, 'localhost', 'BAD_SIGNATURE'],
    ];
  }),
  ['an RSA-PSS signature', () => under(withPss(makeCa({ keyType: 'rsa' }))), 'localhost'],
  ['P-256 with SHA-512', () => leaf({ hash: 'SHA-512' }), 'localhost'],
  ['part of a label as a wildcard', () => leaf({ names: ['w*.a.test'] }), 'www.a.test', 'WRONG_HOST'],
  [
    'a wildcard that reaches an excluded name',
    () => under(constrained(EXCLUDED, dns('b.a.test')), { names: ['*.a.test'] }),
    'b.a.test',
    'NAME_CONSTRAINT',
  ],
  [
    'a name that only ends like a permitted one',
    () => under(constrained(PERMITTED, dns('a.test')), { names: ['aa.test'] }),
    'aa.test',
    'NAME_CONSTRAINT',
  ],
];
const chains = await Promise.all(
  [...cases, ...moreCases].map(async ([title, make, host, refused]) => ({
    title,
    host,
    refused,
    ...(await make()),
  })),
);

/** With `signingKey`, it signs its handshakes with that. */
async function listen({ cert, key }, signingKey) {
  const store = new CertificateStore({ cert, key });
  if (signingKey) store.default.key = createPrivateKey(signingKey);
  const server = await startListener({ alpn: ['test'], onConnection() {} }, store);
  onTestFinished(() => server.close());
  return server.address.port;
}

async function verdict(load, { pin, ...options }) {
  const { connect } = await load('quic');
  const checkServerIdentity =
    pin && ((_, { issuerCertificate }) => issuerCertificate.subject.CN !== pin && 'no');
  return connect({ hostname: '127.0.0.1', alpn: ['test'], checkServerIdentity, ...options }).then(
    (connection) => (connection.close(), 'accepted'),
    (error) => error.code,
  );
}

describeRuntimes(({ command, run }) => {
  it.each(chains)('judges $title', async ({ host, refused, ca, ...identity }) => {
    expect(await run(verdict, { port: await listen(identity), servername: host, ca })).toBe(
      refused ? `ERR_TLS_CERT_${refused}` : 'accepted',
    );
  });

  it.each(KEY_TYPES)('refuses a CertificateVerify by another %s key', async (keyType) => {
    const identity = chains.find(({ title }) => title === `${keyType} throughout`);
    const port = await listen(identity, (await makeCertificate({ keyType })).key);
    expect(await run(verdict, { port, ca: identity.ca })).toBe('ERR_TLS_BAD_CERTIFICATE_VERIFY');
  });

  it('shows the issuer to checkServerIdentity, and obeys it', async () => {
    const identity = await under(makeCa({ subject: 'CN=Pinned' }));
    const options = { port: await listen(identity), ca: identity.ca };
    expect(await run(verdict, { ...options, pin: 'Pinned' })).toBe('accepted');
    expect(await run(verdict, { ...options, pin: 'Other' })).toBe('ERR_TLS_CERT_REJECTED');
  });

  it("trusts the runtime's roots and NODE_EXTRA_CA_CERTS, and no others", async () => {
    const identity = await leaf();
    const port = await listen(identity);
    expect(await run(verdict, { port })).toBe('ERR_TLS_CERT_UNKNOWN_ISSUER');
    const trusting = new Runtime(command, { NODE_EXTRA_CA_CERTS: writeCertificate(folder, identity).ca });
    onTestFinished(() => trusting.end());
    expect(await trusting.run(verdict, { port })).toBe('accepted');
  });

  it.each(['TLS_AES_128_GCM_SHA256', 'TLS_AES_256_GCM_SHA384', 'TLS_CHACHA20_POLY1305_SHA256'])(
    'drops tampered packets under %s',
    async (suite) => {
      const body = 'intact'.repeat(10_000);
      const server = await serve({ cipherSuites: [suite], fetch: () => new Response(body) });
      const relay = createSocket('udp4').bind(0, '127.0.0.1');
      onTestFinished(() => (relay.close(), server.close({ timeoutMs: 0 })));
      let [client, tampered] = [undefined, 0];
      relay.on('message', (datagram, from) => {
        if (from.port !== server.address.port) {
          client = from;
          return relay.send(datagram, server.address.port, '127.0.0.1');
        }
        // A copy of a full 1-RTT packet comes first, with one bit of its data changed.
        if (datagram[0] < 0x80 && datagram.length > 1000 && ++tampered)
          relay.send(
            datagram.map((byte, at) => byte ^ (at === 500)),
            client.port,
            client.address,
          );
        relay.send(datagram, client.port, client.address);
      });
      await once(relay, 'listening');
      const text = await run(
        async (load, { url, ca }) => (await (await load('http3')).fetch(url, { ca })).text(),
        {
          url: `https://127.0.0.1:${relay.address().port}`,
          ca: server.cert,
        },
      );
      expect(tampered).toBeGreaterThan(0);
      expect(text).toBe(body);
    },
  );
});
