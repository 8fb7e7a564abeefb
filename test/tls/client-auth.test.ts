import { randomBytes } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { MessageType } from '../../src/tls/messages.ts';
import { DAY, makeCa, makeCertificate, makeClientCertificate } from '../support/certificates.ts';
import { failure, handshake, newClient, newServer, stoppedClock } from './pair.ts';

const [root, otherRoot] = [await makeCa(), await makeCa()];
const middle = await makeCa({ issuer: root });
const alice = await makeClientCertificate(middle, 'alice', { notAfter: new Date(Date.now() + DAY / 2) });
const bob = await makeClientCertificate(root, 'bob');
const stranger = await makeClientCertificate(otherRoot, 'stranger');
const as = ({ cert, key }, options) => newClient({ cert, key, ...options });
const asking = (options) => newServer({ requestCert: true, ca: root.pem, ...options });
const seen = ({ server: { session } }) => [session.peerCertificates[0]?.subject, session.authorized];

describe('a server that asks for a certificate', () => {
  it.each(['ecdsa', 'P-384', 'P-521', 'ed25519', 'rsa'])(
    'admits a client with an %s key',
    async (keyType) => {
      const client = await makeClientCertificate(middle, 'carol', { keyType });
      expect(seen(handshake(as(client), asking()))).toEqual(['CN=carol', true]);
    },
  );

  it.each([
    ['REQUIRED', () => ({})],
    ['UNKNOWN_ISSUER', () => stranger],
    ['SELF_SIGNED', () => makeClientCertificate(undefined, 'self')],
    ['EXPIRED', () => makeClientCertificate(root, 'late', { notAfter: new Date(Date.now() - 5000) })],
    ['PURPOSE', () => makeCertificate({ issuer: root })],
    ['WEAK', () => makeClientCertificate(root, 'weak', { hash: 'SHA-1' })],
    ['ISSUER_NOT_CA', () => makeClientCertificate(bob, 'forged')],
  ])('refuses with %s, or admits as not authorized', async (reason, make) => {
    const client = as(await make());
    const error = failure(() => handshake(client, asking()));
    expect(error).toMatchObject({
      code: `ERR_TLS_CERT_${reason}`,
      message: expect.stringMatching(/^the client/),
    });
    const lax = handshake(client, asking({ rejectUnauthorized: false }));
    expect([lax.server.completed, lax.server.session.authorized]).toEqual([true, false]);
  });

  it.each([true, false])('wants proof of the key, with rejectUnauthorized %s', (rejectUnauthorized) => {
    const shown = (client) => handshake(as(client), asking()).client.sent[1];
    const swap = (type, instead) => (message, sender) =>
      sender === 'client' && message[0] === type ? instead : undefined;
    const attempt = (tamper) => failure(() => handshake(as(alice), asking({ rejectUnauthorized }), tamper));
    expect(attempt(swap(MessageType.Certificate, shown(bob))).code).toBe('ERR_TLS_BAD_CERTIFICATE_VERIFY');
    expect(attempt(swap(MessageType.CertificateVerify, [])).message).toMatch(/CertificateVerify was due/);
  });
});

describe('resuming', () => {
  const secret = randomBytes(32);
  function sessionOf(client, server) {
    let session;
    handshake(as(client, { onSession: (saved) => (session = saved) }), server);
    return session;
  }

  it('keeps who the client is, at another server too', () => {
    const pair = handshake(as(alice, { session: sessionOf(alice, asking({ secret })) }), asking({ secret }));
    expect([pair.server.session.resumed, ...seen(pair)]).toEqual([true, 'CN=alice', true]);
  });

  it.each([
    ['did not ask', {}, () => newServer({ secret }), 'REQUIRED'],
    ['did not insist', {}, () => asking({ secret, rejectUnauthorized: false }), 'REQUIRED'],
    ['let anyone in', stranger, () => asking({ secret, rejectUnauthorized: false }), 'UNKNOWN_ISSUER'],
    ['has another CA', stranger, () => asking({ secret, ca: otherRoot.pem }), 'UNKNOWN_ISSUER'],
  ])('admits nobody on the word of a server that %s', (_, client, issuer, reason) => {
    const returning = as(client, { session: sessionOf(client, issuer()) });
    expect(handshake(returning, issuer()).server.session.resumed).toBe(true);
    expect(failure(() => handshake(returning, asking({ secret }))).code).toBe(`ERR_TLS_CERT_${reason}`);
  });

  it('ends when the certificate expires', () => {
    const platform = stoppedClock();
    const server = asking({ platform });
    const session = sessionOf(alice, server);
    platform.date += 0.75 * DAY;
    const pair = handshake(as(alice, { session }), server);
    // OpenSSL's clock has not moved, so the full handshake passes.
    expect([pair.client.session.resumed, pair.server.completed]).toEqual([false, true]);
  });

  it.each([
    [bob, 'CN=bob'],
    [{}, undefined],
  ])("never lends a client another's session", (client, subject) => {
    const server = asking({ rejectUnauthorized: false });
    const pair = handshake(as(client, { session: sessionOf(alice, server) }), server);
    expect([pair.server.session.resumed, seen(pair)[0]]).toEqual([false, subject]);
  });
});
