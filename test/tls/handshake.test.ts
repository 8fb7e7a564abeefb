import { createHash } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { toHex } from '../../src/common/bytes.ts';
import { CIPHER_SUITES } from '../../src/crypto/suites.ts';
import * as ext from '../../src/tls/extensions.ts';
import { KeySchedule } from '../../src/tls/key-schedule.ts';
import {
  buildCertificate,
  buildMessage,
  buildServerHello,
  MessageType,
  parseClientHello,
  RETRY_RANDOM,
} from '../../src/tls/messages.ts';
import { selfSignedCertificate } from '../../src/tls/x509/self-signed.ts';
import { APPLICATION, HANDSHAKE, INITIAL } from '../../src/tls/session.ts';
import { vector } from '../../src/tls/wire.ts';
import { DAY, makeCertificate, makeLargeChain, makeServerCertificate } from '../support/certificates.ts';
import { scratchFolder } from '../support/programs.ts';
import { failure, handshake, identity, newClient, newServer, side, stoppedClock } from './pair.ts';

afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});

function expectAgreement({ client, server }) {
  expect([client.completed, server.completed]).toEqual([true, true]);
  for (const level of [HANDSHAKE, APPLICATION]) {
    const { suite, read, write } = client.secrets[level];
    expect(server.secrets[level]).toEqual({ suite, read: write, write: read });
    expect(read).not.toEqual(write);
  }
}

const typesSent = ({ sent }) => sent.map((message) => message[0]);

describe('a handshake', () => {
  it('agrees on secrets, the protocol and transport parameters', () => {
    const { client, server } = handshake(
      newClient({ alpn: ['a', 'b', 'c'] }),
      newServer({ alpn: ['x', 'c', 'b'] }),
    );
    expectAgreement({ client, server });
    const outcome = {
      alpn: 'c',
      serverName: 'localhost',
      cipherSuite: 'TLS_AES_128_GCM_SHA256',
      resumed: false,
    };
    expect(client.session).toMatchObject(outcome);
    expect(server.session).toMatchObject(outcome);
    expect([...client.peerParameters, ...server.peerParameters]).toEqual([0x5e, 0xc1]);
    expect(server.calls).toEqual(['acceptPeerParameters', 'localParameters']);
    expect(client.session.peerCertificates.map(String)).toEqual([identity.cert]);
    expect(server.session.peerCertificates).toEqual([]);
  });

  it.each(Object.keys(CIPHER_SUITES))('works with %s alone', (suite) => {
    const pair = handshake(newClient({ cipherSuites: [suite] }));
    expectAgreement(pair);
    expect(pair.server.session.cipherSuite).toBe(suite);
  });

  it.each(['X25519', 'P-256', 'P-384'])('takes a %s share without a retry', (group) => {
    const pair = handshake(newClient({ groups: [group, 'X25519'] }));
    expectAgreement(pair);
    expect(typesSent(pair.client)).toEqual([MessageType.ClientHello, MessageType.Finished]);
  });

  it.each(['ecdsa', 'P-384', 'P-521', 'ed25519', 'rsa'])('works with a %s certificate', async (keyType) => {
    const { ca, ...server } = await makeServerCertificate(['localhost'], keyType);
    expectAgreement(handshake(newClient({ ca }), newServer(server)));
  });

  it('carries a 10 KB chain that arrives a byte at a time', async () => {
    const { ca, ...server } = await makeLargeChain();
    const pair = handshake(newClient({ ca }), newServer(server), (message) =>
      [...message].map((byte) => Uint8Array.of(byte)),
    );
    expectAgreement(pair);
    expect(pair.client.session.peerCertificates).toHaveLength(5);
  });

  it('takes several messages in one piece, whose memory is then reused', () => {
    const [client, server] = [side(newClient()), side(newServer())];
    for (const [from, to] of [
      [client, server],
      [server, client],
      [client, server],
    ]) {
      const outbox = from.outbox.splice(0);
      for (const level of [INITIAL, HANDSHAKE]) {
        const piece = Buffer.concat(
          outbox.filter((sent) => sent.level === level).map(({ message }) => message),
        );
        to.session.handleData(level, piece);
        piece.fill(0);
      }
    }
    expectAgreement({ client, server });
  });

  it.each([
    ['127.0.0.1', undefined],
    ['[::1]', undefined],
    ['LocalHost.', 'localhost'],
  ])('sends the server name for %s as %s', (servername, sent) => {
    expect(handshake(newClient({ servername })).server.session.serverName).toBe(sent);
  });

  it.each([
    ['ERR_TLS_NO_APPLICATION_PROTOCOL', 120, { alpn: ['h3'] }, { alpn: ['smtp'] }],
    ['ERR_TLS_NO_SHARED_GROUP', 40, { groups: ['X25519'] }, { groups: ['P-256'] }],
    [
      'ERR_TLS_NO_SHARED_CIPHER',
      40,
      { cipherSuites: ['TLS_AES_128_GCM_SHA256'] },
      { cipherSuites: ['TLS_AES_256_GCM_SHA384'] },
    ],
  ])('fails with %s when the sides have none in common', (code, alert, client, server) => {
    expect(failure(() => handshake(newClient(client), newServer(server)))).toMatchObject({ code, alert });
  });

  it('answers a CertificateRequest with an empty Certificate', () => {
    const request = buildMessage(
      'CertificateRequest',
      vector(1),
      vector(2, ext.encode(ext.SIGNATURE_ALGORITHMS, [0x0403])),
    );
    const [client, server] = [side(newClient()), side(newServer())];
    // Our server never asks, so the request is slipped into its transcript and its flight.
    const add = KeySchedule.prototype.add;
    const spy = vi.spyOn(KeySchedule.prototype, 'add').mockImplementation(function (message) {
      if (message[0] === MessageType.Certificate) {
        add.call(this, request);
        server.outbox.push({ level: HANDSHAKE, message: request });
      }
      add.call(this, message);
    });
    server.session.handleData(INITIAL, client.sent[0]);
    spy.mockRestore();
    for (const { level, message } of server.outbox) client.session.handleData(level, message);

    expect(typesSent(client)).toEqual([
      MessageType.ClientHello,
      MessageType.Certificate,
      MessageType.Finished,
    ]);
    expect(client.sent[1]).toEqual(buildCertificate([]));
    expect(client.secrets[APPLICATION].read).toEqual(server.secrets[APPLICATION].write);
  });

  it.each([
    [{ alpn: [] }, 'alpn'],
    [{ alpn: 'h3' }, 'alpn'],
    [{ alpn: ['x'.repeat(256)] }, 'alpn'],
    [{ cipherSuites: ['RC4'] }, 'TLS_AES_128_GCM_SHA256'],
    [{ groups: [] }, 'X25519'],
    [{ servername: '' }, 'servername'],
    [{ servername: '.example.test' }, 'servername'],
    [{ servername: 'example.test:443' }, 'servername'],
    [{ servername: 'example.test/path' }, 'servername'],
    [{ ca: [] }, 'ca'],
    [{ session: 'abc' }, 'session'],
    [{ onSession: true }, 'onSession'],
    [{ keyLog: 'keys.log' }, 'SSLKEYLOGFILE'],
  ])('is not started with %j', (options, named) => {
    expect(failure(() => newClient(options))).toMatchObject({
      code: 'ERR_TLS_INVALID_OPTION',
      message: expect.stringContaining(named),
    });
  });
});

describe('HelloRetryRequest', () => {
  it.each(Object.keys(CIPHER_SUITES))('gets a share that the server can use, with %s', (suite) => {
    const pair = handshake(newClient({ cipherSuites: [suite] }), newServer({ groups: ['P-256'] }));
    expectAgreement(pair);
    expect(typesSent(pair.client)).toEqual([
      MessageType.ClientHello,
      MessageType.ClientHello,
      MessageType.Finished,
    ]);
    expect(pair.server.calls).toEqual(['acceptPeerParameters', 'localParameters']);
  });

  it('has its cookie echoed, in a ClientHello that is otherwise the same', () => {
    const client = side(newClient());
    const cookie = Uint8Array.of(7, 7, 7);
    const extensions = [ext.encode(ext.SELECTED_VERSION, ext.TLS_1_3), ext.encode(ext.COOKIE, cookie)];
    client.session.handleData(INITIAL, buildServerHello(RETRY_RANDOM, 0x1301, extensions));
    const [first, second] = client.sent.map(parseClientHello);
    expect(second.extensions.get(ext.COOKIE)).toEqual(cookie);
    expect(second.random).toEqual(first.random);
    expect(second.extensions.get(ext.OFFERED_SHARES)).toEqual(first.extensions.get(ext.OFFERED_SHARES));
  });
});

describe('resumption', () => {
  function sessionFrom(server, options = {}) {
    let session;
    handshake(newClient({ ...options, onSession: (saved) => (session = saved) }), server);
    return session;
  }
  function resumes(server, options) {
    const pair = handshake(newClient(options), server);
    expectAgreement(pair);
    expect(pair.client.session.resumed).toBe(pair.server.session.resumed);
    return pair.client.session.resumed;
  }

  it.each(Object.keys(CIPHER_SUITES))('skips the certificate, yet still shows it, with %s', (suite) => {
    const server = newServer({ cipherSuites: [suite] });
    const cipherSuites = [suite, ...Object.keys(CIPHER_SUITES)].reverse();
    const pair = handshake(newClient({ cipherSuites, session: sessionFrom(server) }), server);
    expectAgreement(pair);
    expect(pair.client.session.resumed).toBe(true);
    expect(typesSent(pair.server)).not.toContain(MessageType.Certificate);
    expect(pair.client.session.peerCertificates.map(String)).toEqual([identity.cert]);
  });

  it('goes on from a resumed connection, and through a HelloRetryRequest', () => {
    const server = newServer({ groups: ['P-384'] });
    expect(resumes(server, { session: sessionFrom(server, { session: sessionFrom(server) }) })).toBe(true);
  });

  it('costs no ticket when the client keeps no sessions', () => {
    expect(typesSent(handshake().server)).not.toContain(MessageType.NewSessionTicket);
  });

  it('becomes a full handshake at another server, or with another hash', () => {
    const server = newServer();
    const session = sessionFrom(server);
    expect(resumes(newServer(), { session })).toBe(false);
    expect(resumes(server, { session, cipherSuites: ['TLS_AES_256_GCM_SHA384'] })).toBe(false);
    expect(
      resumes(newServer({ groups: ['P-256'], cipherSuites: ['TLS_AES_256_GCM_SHA384'] }), { session }),
    ).toBe(false);
  });

  it('is never offered to another server name', () => {
    const server = newServer();
    const client = side(
      newClient({ servername: '::1', session: sessionFrom(server, { servername: '127.0.0.1' }) }),
    );
    expect(parseClientHello(client.sent[0]).extensions.get(ext.OFFERED_PSKS)).toBeUndefined();
  });

  it('never lets a session from other trust settings stand in for verification', async () => {
    const impostor = await makeCertificate();
    const server = newServer(impostor);
    for (const session of [
      sessionFrom(server, { insecure: true }),
      sessionFrom(server, { ca: impostor.ca }),
    ]) {
      expect(failure(() => resumes(server, { session })).code).toBe('ERR_TLS_CERT_SELF_SIGNED');
    }
  });

  it('ignores a damaged session', () => {
    const server = newServer();
    const session = sessionFrom(server);
    for (const damaged of [session.subarray(0, 50), session.with(70, ~session[70]), new Uint8Array(0)]) {
      expect(resumes(server, { session: damaged })).toBe(false);
    }
  });

  it('lasts a day, and the server holds the client to that', () => {
    const platform = stoppedClock();
    const server = newServer({ platform });
    const session = sessionFrom(server, { platform });
    const early = side(newClient({ session, platform }));
    platform.date += 0.9 * DAY;
    expect(resumes(server, { session, platform })).toBe(true);
    platform.date += 0.2 * DAY;
    expect(resumes(server, { session, platform })).toBe(false);
    const late = side(server);
    late.session.handleData(INITIAL, early.sent[0]);
    expect(late.session.resumed).toBe(false);
  });

  it('does not outlast the certificate', async () => {
    const brief = await makeCertificate({ notAfter: new Date(Date.now() + DAY / 4) });
    const session = sessionFrom(newServer(brief), { ca: brief.ca });
    const platform = stoppedClock();
    const offers = () =>
      parseClientHello(
        side(newClient({ ca: brief.ca, session, platform })).sent[0],
      ).extensions.types.includes(ext.OFFERED_PSKS.type);
    expect(offers()).toBe(true);
    platform.date += DAY / 2;
    expect(offers()).toBe(false);
  });

  it('is refused to a client that has the ticket but not its key', () => {
    const server = newServer();
    const spoilBinder = (message) => message.with(-1, ~message.at(-1));
    expect(
      failure(() => handshake(newClient({ session: sessionFrom(server) }), server, spoilBinder)),
    ).toMatchObject({ code: 'ERR_TLS_BAD_BINDER', alert: 51 });
  });
});

describe('the key log', () => {
  const folder = scratchFolder();

  it('has the four traffic secrets, the same on both sides', () => {
    const [ours, theirs] = [[], []];
    const { client } = handshake(
      newClient({ keyLog: (line) => ours.push(line) }),
      newServer({ keyLog: (line) => theirs.push(line) }),
    );
    const random = toHex(parseClientHello(client.sent[0]).random);
    const [, early, late] = client.secrets;
    expect(ours).toEqual([
      `CLIENT_HANDSHAKE_TRAFFIC_SECRET ${random} ${toHex(early.write)}\n`,
      `SERVER_HANDSHAKE_TRAFFIC_SECRET ${random} ${toHex(early.read)}\n`,
      `CLIENT_TRAFFIC_SECRET_0 ${random} ${toHex(late.write)}\n`,
      `SERVER_TRAFFIC_SECRET_0 ${random} ${toHex(late.read)}\n`,
    ]);
    expect(theirs).toEqual(ours);
  });

  it('is appended to SSLKEYLOGFILE, which only its owner may read', () => {
    const path = join(folder, 'keys');
    vi.stubEnv('SSLKEYLOGFILE', path);
    handshake();
    expect(readFileSync(path, 'utf8').match(/^\w+ [0-9a-f]{64} [0-9a-f]{64}$/gm)).toHaveLength(8);
    expect(statSync(path).mode & 0o777).toBe(0o600);
  });

  it('warns once, and connects, when that file cannot be written', () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    vi.stubEnv('SSLKEYLOGFILE', join(folder, 'absent', 'keys'));
    expectAgreement(handshake());
    expect(warn.mock.calls).toEqual([
      [expect.stringContaining('SSLKEYLOGFILE: ENOENT'), { code: 'RINGSTACK_LOG_INCOMPLETE' }],
    ]);
  });
});

describe('a self-signed certificate', () => {
  const names = [
    'localhost',
    'bücher.test',
    '10.77.0.1',
    '::1',
    'fe80::1%eth0',
    '::ffff:10.1.2.3',
    '2001:db8::',
  ];

  it.each(names)('is trusted for %s when given as ca', async (servername) => {
    const made = await selfSignedCertificate(names);
    const pair = handshake(newClient({ servername, ca: made.cert }), newServer(made));
    expectAgreement(pair);
    const [certificate] = pair.client.session.peerCertificates;
    const spki = certificate.publicKey.export({ type: 'spki', format: 'der' });
    expect(made.spkiHash).toBe(createHash('sha256').update(spki).digest('base64'));
    expect(certificate.ca).toBe(false);
    expect(Date.parse(certificate.validTo) - Date.parse(certificate.validFrom)).toBeLessThan(14 * DAY);
  });

  it('needs a name', async () => {
    await expect(selfSignedCertificate([])).rejects.toMatchObject({ code: 'ERR_TLS_INVALID_OPTION' });
  });
});
