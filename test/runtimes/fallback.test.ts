/** Deno and Bun fall back to a Node server that has only TCP, through their own node:tls. */
import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import http2 from 'node:http2';
import https from 'node:https';
import { describe, expect, it, onTestFinished } from 'vitest';
import { makeCa } from '../support/certificates.ts';
import { intermediate, leaf, past, root, under, usage } from '../tls/chains.ts';
import { describeRuntimes } from './runtime.ts';

const identity = await under(intermediate());
const echo = (request, response) => request.pipe(response);

async function listen(create, { cert, key }, handler = echo) {
  const server = create({ cert, key }, handler).listen(0, '127.0.0.1');
  server.on('connection', (socket) => onTestFinished(() => void socket.destroy()));
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  return `https://127.0.0.1:${server.address().port}`;
}

async function post(load, { url, ...options }) {
  const { fetch } = await load('http3');
  const init = { fallback: true, method: 'POST', body: 'echo', ...options };
  return (await fetch(url, init)).text();
}

/** The same public key with another secret, which OpenSSL takes for the certificate's own. */
function impostorOf({ cert, key }) {
  const der = createPrivateKey(key).export({ type: 'sec1', format: 'der' });
  der[20] ^= 1;
  return {
    cert,
    key: createPrivateKey({ key: der, type: 'sec1', format: 'der' }).export({ type: 'pkcs8', format: 'pem' }),
  };
}

describeRuntimes(({ name, run }) => {
  const { ca } = root;

  describe.each([
    ['HTTP/2', http2.createSecureServer],
    ['HTTP/1.1', https.createServer],
  ])('%s', (_, create) => {
    it('is reached, twice', async () => {
      const url = await listen(create, identity);
      for (const body of ['first', 'second'.repeat(50_000)])
        expect(await run(post, { url, ca, body })).toBe(body);
    });

    it('fails a body that is cut short', async () => {
      const url = await listen(create, identity, (_, response) =>
        response.write('part', () => response.destroy()),
      );
      await expect(run(post, { url, ca })).rejects.toThrow();
    });
  });

  it.each([
    ['WRONG_HOST', () => leaf({ names: ['other.test'] })],
    ['EXPIRED', () => leaf(past)],
    ['UNKNOWN_ISSUER', () => under(makeCa())],
    ['BAD_SIGNATURE', () => under(makeCa({ subject: root.subject }))],
    ['ISSUER_NOT_CA', () => under(leaf(usage('keyCertSign')))],
  ])('refuses a certificate as %s', async (reason, make) => {
    const url = await listen(https.createServer, await make());
    await expect(run(post, { url, ca })).rejects.toMatchObject({ code: `ERR_TLS_CERT_${reason}` });
  });

  it("refuses a server that lacks its certificate's key", async () => {
    const url = await listen(https.createServer, impostorOf(identity));
    await expect(run(post, { url, ca, handshakeTimeoutMs: 500 })).rejects.toThrow();
  });

  it('refuses an option that its node:tls may ignore', async () => {
    const url = await listen(https.createServer, identity);
    await expect(run(post, { url, ca, groups: ['P-384'] })).rejects.toThrow(
      `groups with fallback cannot work on ${name}`,
    );
  });
});
