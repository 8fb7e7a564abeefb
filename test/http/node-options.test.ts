import { constants } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { Agent } from 'node:https';
import { BlockList, Socket } from 'node:net';
import tls from 'node:tls';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { connect, fetch, serve } from '../../src/http/index.ts';
import * as quic from '../../src/quic/index.ts';
import { makeServerCertificate } from '../support/certificates.ts';

const { ca, cert, key } = await makeServerCertificate();
const callback = () => {};

async function start(options) {
  const server = await serve({ cert, key, fetch: () => new Response('ok'), ...options });
  onTestFinished(() => server.close({ timeoutMs: 0 }));
  return server;
}
const text = async (server, options) => (await fetch(server.url, { ca, ...options })).text();
const entries = (options) => Object.entries(options).map(([name, value]) => [name, { [name]: value }]);
const naming = (name) => ({ code: 'ERR_TLS_INVALID_OPTION', message: expect.stringContaining(name) });

const REFUSED = {
  ALPNProtocols: ['h2'],
  blockList: new BlockList(),
  certificateCompression: ['zlib'],
  ciphers: 'TLS_AES_128_CCM_SHA256',
  clientCertEngine: 'engine',
  ecdhCurve: 'P-521',
  enableTrace: true,
  handshakeTimeout: 5,
  host: 'localhost',
  maxVersion: 'TLSv1.2',
  minVersion: 'TLSv1.4',
  path: '/socket',
  pfx: 'file.p12',
  privateKeyEngine: 'engine',
  privateKeyIdentifier: 'key',
  pskCallback: callback,
  secureContext: tls.createSecureContext({ ca }),
  secureOptions: constants.SSL_OP_NO_TICKET,
  secureProtocol: 'TLSv1_2_method',
  sigalgs: 'ed25519',
  ticketKeys: Buffer.alloc(48),
};
const ACCEPTED = {
  ALPNProtocols: ['h3'],
  ciphers: tls.DEFAULT_CIPHERS,
  ecdhCurve: 'auto',
  enableTrace: false,
  honorCipherOrder: true,
  maxVersion: 'TLSv1.3',
  minVersion: 'TLSv1.2',
  pfx: undefined,
  rejectUnauthorized: true,
  requestCert: false,
  secureOptions: constants.SSL_OP_NO_TLSv1 | constants.SSL_OP_NO_RENEGOTIATION,
  sigalgs: null,
};

const IGNORED_BY_FETCH = {
  agent: new Agent({ keepAlive: true, maxSockets: 4 }),
  auth: 'a:b',
  certificateCompression: ['zlib'],
  enableTrace: true,
  family: 6,
  handshakeTimeout: 1,
  host: 'localhost',
  path: '/socket',
  timeout: 1,
};

describe('a server', () => {
  it.each([
    ...entries({
      ...REFUSED,
      ALPNCallback: callback,
      crl: 'list',
      honorCipherOrder: false,
      pskIdentityHint: 'a',
    }),
    ...entries({ requestCert: 'yes', reusePort: true, SNICallback: callback, sessionTimeout: 1e6 }),
    ...entries({ cert: [cert, cert], key: [key, key], ciphers: 'HIGH:@SECLEVEL=3' }),
    ...entries({ ciphers: 'nonsense', ecdhCurve: 'nonsense' }),
  ])('refuses %s by name', async (name, options) => {
    await expect(start({ http2: true, ...options })).rejects.toMatchObject(naming(name));
    const listening = quic.listen({ cert, key, alpn: ['h3'], onConnection: callback, ...options });
    await expect(listening).rejects.toMatchObject(naming(name));
  });

  it.each(
    entries({ requestTimeout: 5, headersTimeout: 5, insecureHTTPParser: true, IncomingMessage: callback }),
  )('refuses %s of node:https', (name, options) =>
    expect(start(options)).rejects.toMatchObject(naming(name)),
  );
});

describe('a client', () => {
  it.each([
    ...entries({
      ...REFUSED,
      key,
      family: 6,
      localAddress: '127.0.0.2',
      localPort: 1,
      lookup: callback,
    }),
    ...entries({ requestOCSP: true, socket: new Socket(), timeout: 5, checkServerIdentity: 'yes' }),
    ['rejectUnauthorized', { rejectUnauthorized: true, insecure: true }],
  ])('refuses %s by name, and sends nothing', async (name, options) => {
    const peer = createSocket('udp4');
    onTestFinished(() => peer.close());
    const first = once(peer, 'message');
    await once(peer.bind(0, '127.0.0.1'), 'listening');
    const { port } = peer.address();
    const url = `https://127.0.0.1:${port}`;
    await expect(
      quic.connect({ hostname: '127.0.0.1', port, alpn: ['h3'], ...options }),
    ).rejects.toMatchObject(naming(name));
    await expect(connect(url, options)).rejects.toMatchObject(naming(name));
    if (!(name in IGNORED_BY_FETCH))
      await expect(fetch(url, options)).rejects.toMatchObject({ cause: naming(name) });
    peer.send('first', port, '127.0.0.1');
    expect(String((await first)[0])).toBe('first');
  });

  it.each([
    ...entries({ agent: new Agent({ ca }), createConnection: callback, pfx: 'x' }),
    ...entries({ agent: new (class Proxy extends Agent {})() }),
  ])('refuses %s, also when it has a connection to share', async (name, options) => {
    const server = await start();
    await text(server);
    await expect(text(server, options)).rejects.toMatchObject({ cause: naming(name) });
    await expect(connect(server.url, options)).rejects.toMatchObject(naming(name));
  });

  it('shares a connection whatever keys mean nothing, but not across checks', async () => {
    const server = await start();
    const circular = { count: 1 };
    circular.self = circular;
    for (const extra of [
      {},
      IGNORED_BY_FETCH,
      { next: circular },
      { onRetry: () => {} },
      { address: 'x', keepAlive: true, agent: false },
    ])
      expect(await text(server, extra)).toBe('ok');
    expect(server.stats().accepted).toBe(1);
    const cause = new Error('wrong pin');
    await expect(text(server, { checkServerIdentity: () => cause })).rejects.toMatchObject({
      cause: { cause },
    });
  });
});

it('values that ask for what happens anyway are accepted', async () => {
  const server = await start({
    ...ACCEPTED,
    ca,
    http2: true,
    secureProtocol: 'TLS_method',
    sessionIdContext: 'a',
  });
  expect(
    await text(server, { ...ACCEPTED, minDHSize: 2048, checkServerIdentity: tls.checkServerIdentity }),
  ).toBe('ok');
});

it("a socket's keys mean nothing to a server or a client", async () => {
  const stray = { address: 'x', remote: 'origin', remotePort: 'any', reuseAddress: true };
  const server = await start(stray);
  const client = await connect(server.url, { ca, ...stray });
  await client.connection.migrate({ backend: 'none' });
  client.destroy();
  await expect(start({ ...stray, port: server.address.port })).rejects.toMatchObject({ code: 'EADDRINUSE' });
});

describe("the process's defaults", () => {
  function setDefault(name, value) {
    const before = tls[name];
    onTestFinished(() => void (tls[name] = before));
    tls[name] = value;
  }

  it('narrow the suites', async () => {
    const server = await start();
    setDefault('DEFAULT_CIPHERS', 'TLS_CHACHA20_POLY1305_SHA256:HIGH');
    const client = await connect(server.url, { ca });
    expect(client.connection.cipherSuite).toBe('TLS_CHACHA20_POLY1305_SHA256');
    client.destroy();
  });

  it('are named when they rule out TLS 1.3', async () => {
    setDefault('DEFAULT_MAX_VERSION', 'TLSv1.2');
    await expect(start()).rejects.toMatchObject(naming('--tls-max-v1.2'));
    const maxVersion = 'TLSv1.3';
    expect(await text(await start({ maxVersion }), { maxVersion })).toBe('ok');
  });
});

it('sessionTimeout ends resumption', async () => {
  const server = await start({ sessionTimeout: 100 });
  const session = await new Promise((onSession) => connect(server.url, { ca, onSession }));
  const resumesAfter = async (seconds) => {
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + seconds * 1000);
    const client = await connect(server.url, { ca, session }).finally(() => clock.mockRestore());
    client.destroy();
    return client.connection.resumed;
  };
  expect([await resumesAfter(1), await resumesAfter(101)]).toEqual([true, false]);
});

describe('the TCP listener', () => {
  async function admits(server, options) {
    const socket = tls.connect({ host: '127.0.0.1', port: server.address.port, ca, ...options });
    return once(socket, 'secureConnect')
      .then(
        () => true,
        () => false,
      )
      .finally(() => socket.destroy());
  }
  const old = { maxVersion: 'TLSv1.2' };
  const aes128 = { ciphers: 'TLS_AES_128_GCM_SHA256' };

  it.each([
    [{ minVersion: 'TLSv1.3' }, old],
    [{ secureOptions: constants.SSL_OP_NO_TLSv1_2 }, old],
    [{ ciphers: 'ECDHE-ECDSA-AES256-GCM-SHA384' }, { ...old, ciphers: 'ECDHE-ECDSA-AES128-GCM-SHA256' }],
    [{ ciphers: 'TLS_AES_256_GCM_SHA384' }, aes128],
    [{ cipherSuites: ['TLS_AES_256_GCM_SHA384'] }, aes128],
    [{ groups: ['P-384', 'P-256'] }, { ecdhCurve: 'X25519' }],
    [{ ecdhCurve: 'P-256' }, { ecdhCurve: 'X25519' }],
  ])('obeys %j', async (options, client) => {
    const [plain, strict] = [await start({ http2: true }), await start({ http2: true, ...options })];
    expect([await admits(plain, client), await admits(strict, client), await admits(strict, {})]).toEqual([
      true,
      false,
      true,
    ]);
  });

  it.each([true, false])('obeys ipv6Only: %s', async (ipv6Only) => {
    expect(await admits(await start({ http2: true, hostname: '::', ipv6Only }), {})).toBe(!ipv6Only);
  });

  it('logs its secrets, and is not given keys that mean nothing to us', async () => {
    const lines = [];
    const server = await start({
      http2: true,
      keyLog: (line) => lines.push(line),
      allowHTTP1: false,
      settings: 7,
    });
    expect(await admits(server, { ALPNProtocols: ['http/1.1'] })).toBe(true);
    expect(lines).toContainEqual(expect.stringMatching(/^SERVER_HANDSHAKE_TRAFFIC_SECRET \w+ \w+\n$/));
  });
});
