import { randomBytes, webcrypto, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { get as getHttps } from 'node:https';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { nodeHandler } from '../../../src/http/index.ts';
import { DAY, makeCa, makeCertificate, makeClientCertificate, x509 } from '../../support/certificates.ts';
import { CertificateStore } from '../../../src/tls/x509/store.ts';
import { ca, get, start } from '../../http3/support.ts';

const root = await makeCa();
const pairOf = ({ cert, key }) => ({ cert, key });
const clientCalled = async (...args) => pairOf(await makeClientCertificate(...args));
const alice = await clientCalled(await makeCa({ issuer: root }), 'alice');
const bob = await clientCalled(root, 'bob');
const stranger = await clientCalled(await makeCa(), 'stranger');
const named = async (name, keyType) =>
  pairOf(await makeCertificate({ issuer: root, names: [name], keyType, subject: `CN=${name}` }));
const [exact, wild, fallback] = await Promise.all(
  ['a.b.test', '*.b.test', 'default.test'].map((name) => named(name)),
);

const tell = (_, { peerCertificate, authorized }) =>
  new Response(`${peerCertificate?.subject} ${authorized}`);
const asking = (options) => start({ http2: true, requestCert: true, ca: root.pem, fetch: tell, ...options });

function overHttp1(server, options) {
  return new Promise((resolve, reject) => {
    const request = getHttps(server.url, { ca, agent: false, ...options }, (response) => {
      const { socket } = response;
      const facts = {
        name: socket.getPeerCertificate().subject?.CN,
        session: socket.getSession(),
        resumed: socket.isSessionReused(),
      };
      text(response).then((body) => resolve({ body, ...facts }), reject);
    });
    request.on('error', reject);
  });
}

async function overHttp2(server, options) {
  const client = connectHttp2(server.url, { ca, ...options }).on('error', () => {});
  try {
    const request = client.request();
    await Promise.race([
      once(request, 'response'),
      once(request, 'close').then(() => Promise.reject(new Error('closed'))),
    ]);
    return await text(request);
  } finally {
    client.destroy();
  }
}

/** What each protocol answers. */
function ask(server, options) {
  const answers = [
    server.fetch('/', options).then((response) => response.text()),
    overHttp2(server, options),
    overHttp1(server, options).then(({ body }) => body),
    overHttp1(server, { ...options, maxVersion: 'TLSv1.2' }).then(({ body }) => body),
  ];
  return Promise.all(answers.map((answer) => answer.catch(() => 'refused')));
}
const everywhere = (answer) => Array(4).fill(answer);

describe('client certificates', () => {
  it('reach the handler on every protocol, and share no connection', async () => {
    const server = await asking();
    expect(await ask(server, alice)).toEqual(everywhere('CN=alice true'));
    expect(await ask(server, bob)).toEqual(everywhere('CN=bob true'));
    for (const client of [{}, stranger, exact])
      expect(await ask(server, client)).toEqual(everywhere('refused'));
    await expect(server.fetch('/')).rejects.toMatchObject({
      cause: { message: expect.stringContaining('certificate_required') },
    });
  });

  it('are checked against crl', async () => {
    const { keyCertSign, cRLSign } = x509.KeyUsageFlags;
    const issuer = await makeCa({ extensions: [new x509.KeyUsagesExtension(keyCertSign | cRLSign, true)] });
    const [good, revoked] = [await clientCalled(issuer, 'good'), await clientCalled(issuer, 'revoked')];
    const list = await x509.X509CrlGenerator.create(
      {
        issuer: issuer.subject,
        signingKey: issuer.keys.privateKey,
        signingAlgorithm: issuer.algorithm,
        thisUpdate: new Date(Date.now() - DAY),
        nextUpdate: new Date(Date.now() + DAY),
        entries: [{ serialNumber: new X509Certificate(revoked.cert).serialNumber }],
      },
      webcrypto,
    );
    const server = await asking({ ca: issuer.pem, crl: Buffer.from(list.rawData) });
    expect(await ask(server, good)).toEqual(everywhere('CN=good true'));
    expect(await ask(server, revoked)).toEqual(everywhere('refused'));

    const lenient = await asking({
      ca: issuer.pem,
      crl: Buffer.from(list.rawData),
      rejectUnauthorized: false,
    });
    lenient.on('upgrade', (_, socket) =>
      socket.end(`HTTP/1.1 403 Forbidden\r\n\r\n${socket.authorized} ${socket.authorizationError}`),
    );
    const headers = { connection: 'upgrade', upgrade: 'websocket' };
    expect((await overHttp1(lenient, { ...good, headers })).body).toBe('true null');
    expect((await overHttp1(lenient, { ...revoked, headers })).body).toBe('false CERT_UNTRUSTED');
  });

  it('may be optional, and reach a node:http listener', async () => {
    const listener = ({ socket }, response) =>
      response.end(`${socket.getPeerCertificate().subject?.CN} ${socket.authorized}`);
    const server = await asking({
      rejectUnauthorized: false,
      fetch: undefined,
      onRequest: nodeHandler(listener),
    });
    expect(await ask(server, alice)).toEqual(everywhere('alice true'));
    expect(await ask(server, stranger)).toEqual(everywhere('stranger false'));
    expect(await ask(server, {})).toEqual(everywhere('undefined false'));
  });

  it('show a node:http listener their issuer, and why they are not trusted', async () => {
    const listener = ({ socket }, response) => {
      const issuers = [false, true].map((detailed) => socket.getPeerCertificate(detailed).issuerCertificate);
      response.end(`${socket.authorizationError} ${socket.authorized ? issuers.map(Boolean) : ''}`.trim());
    };
    const server = await asking({
      rejectUnauthorized: false,
      fetch: undefined,
      onRequest: nodeHandler(listener),
    });
    expect(await ask(server, alice)).toEqual(everywhere('null false,true'));
    expect(await ask(server, stranger)).toEqual(everywhere('CERT_UNTRUSTED'));
    expect(await ask(server, {})).toEqual(everywhere('UNABLE_TO_GET_ISSUER_CERT'));
  });

  it('are demanded under every server name, and after a replacement', async () => {
    const server = await asking({ certificates: [await named('a.b.test', 'rsa')] });
    server.setCertificates(fallback);
    for (const servername of ['a.b.test', 'default.test']) {
      expect(await ask(server, { servername, ca: root.pem, ...alice })).toEqual(everywhere('CN=alice true'));
      expect(await ask(server, { servername, ca: root.pem, ...stranger })).toEqual(everywhere('refused'));
    }
  });

  it.each(['TLSv1.2', 'TLSv1.3'])("are not excused by another server's %s ticket", async (maxVersion) => {
    const secret = randomBytes(32);
    const [open, strict] = [await asking({ secret, requestCert: false }), await asking({ secret })];
    const { session } = await overHttp1(open, { maxVersion });
    open.setCertificates({ certificates: [exact] });
    expect((await overHttp1(open, { maxVersion, session })).resumed).toBe(true);
    await expect(overHttp1(strict, { maxVersion, session })).rejects.toThrow();
    const own = await overHttp1(strict, { maxVersion, ...alice });
    await expect(overHttp1(strict, { maxVersion, session: own.session })).rejects.toThrow();
  });

  it.each([[undefined], [async () => void (await sleep(5))]])(
    'vouch for early data',
    async (certificates) => {
      const server = await asking({ earlyData: true, certificates });
      let session;
      const options = {
        ...alice,
        servername: 'localhost',
        earlyData: true,
        onSession: (fresh) => (session = fresh),
      };
      await get(await server.connect(options), '/');
      await expect.poll(() => session).toBeDefined();
      const client = await server.connect({ ...options, session });
      expect((await get(client, '/')).text).toBe('CN=alice true');
      await expect.poll(() => client.connection.earlyData).toBe('accepted');
    },
  );
});

/** The certificate's name over QUIC and over TCP. */
async function shown(server, servername) {
  const options = { servername, rejectUnauthorized: false };
  const names = [
    server.connect(options).then(({ connection }) => connection.peerCertificates[0].subject.slice(3)),
    overHttp1(server, options).then(({ name }) => name),
  ];
  return Promise.all(names.map((name) => name.catch(() => 'refused')));
}
const both = (name) => [name, name];
const serving = (options) => start({ http2: true, fetch: tell, ...fallback, ...options });

describe('several certificates', () => {
  it('are chosen from a list: the exact name, a wildcard, or the first', async () => {
    const server = await serving({ cert: undefined, key: undefined, certificates: [fallback, wild, exact] });
    expect(await shown(server, 'A.b.test')).toEqual(both('a.b.test'));
    expect(await shown(server, 'c.b.test')).toEqual(both('*.b.test'));
    for (const name of ['x.c.b.test', 'b.test', undefined])
      expect(await shown(server, name)).toEqual(both('default.test'));
  });

  it('are chosen by name even if the default has another kind of key', async () => {
    const kinds = ['ecdsa', 'rsa', 'ed25519'];
    const certificates = await Promise.all(kinds.map((kind) => named(`${kind}.test`, kind)));
    const server = await serving({ certificates });
    for (const [index, first] of kinds.entries()) {
      server.setCertificates(certificates[index]);
      expect(await shown(server)).toEqual(both(`${first}.test`));
      for (const servername of kinds.map((kind) => `${kind}.test`)) {
        expect(await shown(server, servername)).toEqual(both(servername));
        const old = await overHttp1(server, { servername, ca: root.pem, maxVersion: 'TLSv1.2' });
        expect(old.name).toBe(servername);
      }
    }
  });

  it('are chosen by a lookup, whose faults refuse one client and are reported', async () => {
    const asked = [];
    const server = await serving({
      async certificates(name) {
        asked.push(name);
        await sleep(5);
        if (name === 'fault.test') throw new Error('no database');
        return { 'a.b.test': exact, 'broken.test': { ...exact, key: wild.key } }[name];
      },
    });
    expect(await shown(server, 'a.b.test')).toEqual(both('a.b.test'));
    expect(await shown(server, 'other.test')).toEqual(both('default.test'));
    for (const name of ['fault.test', 'broken.test'])
      expect(await shown(server, name)).toEqual(both('refused'));
    expect(server.errors.map(({ code, message }) => code ?? message)).toEqual([
      ...both('no database'),
      ...both('ERR_TLS_KEY_MISMATCH'),
    ]);
    await overHttp1(server, { servername: '../etc/x', rejectUnauthorized: false });
    expect(asked).not.toContain('../etc/x');
  });

  it('give up on a lookup that takes too long', async () => {
    const answers = [];
    const server = await serving({
      handshakeTimeoutMs: 100,
      certificates: () => new Promise((resolve) => answers.push(resolve)),
    });
    const connecting = server.connect({ servername: 'a.b.test', handshakeTimeoutMs: 300 });
    await expect(connecting).rejects.toMatchObject({ code: 'ERR_QUIC_HANDSHAKE_TIMEOUT' });
    await expect.poll(() => server.stats().handshakesFailed).toBeGreaterThan(0);
    for (const answer of answers) answer(exact);
    await sleep(10);
    expect(server.stats().accepted).toBe(0);
  });
});

it('a certificate that the TCP listener refuses is not kept for QUIC', () => {
  const store = new CertificateStore(fallback);
  store.onChange = () => {
    throw new Error('ca md too weak');
  };
  expect(() => store.replace({ ...exact, certificates: [wild] })).toThrow('too weak');
  expect(store.choose('c.b.test').chain[0].subject).toBe('CN=default.test');
});

it('setCertificates changes what new connections get, or else nothing', async () => {
  const server = await serving({ certificates: [wild] });
  const client = await server.connect({ servername: 'default.test', ca: root.pem });
  expect(() => server.setCertificates({ ...exact, certificates: [{ ...wild, key: exact.key }] })).toThrow(
    /certificates\[0\].*not match/,
  );
  expect(() => server.setCertificates({})).toThrow('needs cert');
  expect(await shown(server)).toEqual(both('default.test'));
  server.setCertificates(exact);
  expect([await shown(server), await shown(server, 'c.b.test'), server.cert]).toEqual([
    both('a.b.test'),
    both('*.b.test'),
    exact.cert,
  ]);
  expect((await get(client, '/')).status).toBe(200);
});
