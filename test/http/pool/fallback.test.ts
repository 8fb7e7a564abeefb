import { randomBytes, webcrypto, X509Certificate } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer as createPlainServer } from 'node:http';
import { createSecureServer } from 'node:http2';
import { createServer } from 'node:https';
import { connect, createServer as createTcpServer } from 'node:net';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { fetch } from '../../../src/http/index.ts';
import { parseAltSvc } from '../../../src/http/pool/alt-svc.ts';
import { ca, cert, deferred, endless, key, start } from '../../http3/support.ts';
import {
  DAY,
  makeCa,
  makeCertificate,
  makeClientCertificate,
  makePkcs12,
  makeServerCertificate,
  x509,
} from '../../support/certificates.ts';
import { ringstack, scratchFolder, start as run } from '../../support/programs.ts';
import { describeWith } from '../../support/requirements.ts';

const scratch = scratchFolder();
const stranger = await makeServerCertificate(['other.test']);
const hello = (_, response) => response.end('tcp');
const overQuic = (options) => start({ hostname: '127.0.0.1', fetch: () => new Response('quic'), ...options });
const codeOf = (promise) =>
  promise
    .then((response) => response.text())
    .then(
      () => 'no error',
      ({ code }) => code,
    );

/** A server of Node's. Its UDP port is ours too, and drops everything, unless `udp` is false. */
async function overTcp(protocol, handler = hello, { udp = true, ...options } = {}) {
  const server = (protocol === 'h2' ? createSecureServer : createServer)({ cert, key, ...options });
  const state = { server, seen: [], sockets: [], datagrams: 0 };
  server.on('request', (request, response) => (state.seen.push(request.method), handler(request, response)));
  server.on('connection', (socket) => state.sockets.push(socket));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  const hole =
    udp &&
    createSocket('udp4')
      .on('message', () => state.datagrams++)
      .bind(port, '127.0.0.1');
  state.drop = () => state.sockets.forEach((socket) => socket.destroy());
  onTestFinished(() => void (state.drop(), server.close(), hole && hole.close()));
  const url = `https://127.0.0.1:${port}`;
  const call = (path = '/', init = {}) => fetch(url + path, { ca, fallback: true, ...init });
  const text = async (path, init) => (await call(path, init)).text();
  return Object.assign(state, { port, url, fetch: call, text });
}

function skipTime(ms) {
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + ms);
  onTestFinished(() => clock.mockRestore());
}

describe.each(['h2', 'http/1.1'])('fetch from a server that has only %s', (protocol) => {
  const site = (handler, options) => overTcp(protocol, handler, { udp: false, ...options });
  const echo = (request, response) => request.pipe(response);

  it('follows a redirect, decodes the body, and names the protocol', async () => {
    const server = await site((request, response) => {
      if (request.url === '/') return response.writeHead(302, { location: '/b' }).end();
      response
        .writeHead(200, { 'content-encoding': 'gzip', 'set-cookie': ['a=1', 'b=2'] })
        .end(gzipSync('b'));
    });
    const response = await server.fetch();
    expect([response.protocol, response.clone().protocol, response.redirected]).toEqual([
      protocol,
      protocol,
      true,
    ]);
    expect([await response.text(), response.headers.getSetCookie()]).toEqual(['b', ['a=1', 'b=2']]);
  });

  it('sends bodies of every kind on one connection', async () => {
    const server = await site(echo);
    const large = randomBytes(1 << 20).toString('hex');
    expect((await server.text('/', { method: 'POST', body: large })) === large).toBe(true);
    expect(await server.text('/', { method: 'DELETE', body: new Blob(['abc']).stream() })).toBe('abc');
    expect(await server.text('/', { method: 'POST' })).toBe('');
    expect(server.sockets.length).toBe(1);
    const lying = { method: 'PUT', body: 'abc', headers: { 'content-length': '4' } };
    expect(await codeOf(server.fetch('/', lying))).toBe('ERR_HTTP3_CONTENT_LENGTH');
  });

  it('has many requests open at once', async () => {
    const held = [];
    const server = await site((_, response) => held.push(response) === 12 && held.map((one) => one.end('x')));
    expect((await Promise.all(Array.from({ length: 12 }, () => server.text()))).join('')).toBe(
      'x'.repeat(12),
    );
  });

  it('cancels an upload on abort, which the server never sees as whole', async () => {
    const [arrived, closed] = [deferred(), deferred()];
    const server = await site((request) => {
      request.on('data', arrived.resolve).on('close', () => closed.resolve(request.aborted));
    });
    const [upload, controller] = [endless(), new AbortController()];
    const result = server.fetch('/', { method: 'PUT', body: upload.stream, signal: controller.signal });
    await arrived.promise;
    controller.abort('enough');
    await expect(result).rejects.toBe('enough');
    await upload.cancelled;
    expect(await closed.promise).toBe(true);
  });

  it('fails a body that is cut short, a large header, and a long wait', async () => {
    const server = await site((request, response) => {
      if (request.url === '/cut') response.write('part', () => response.destroy());
      if (request.url === '/large') response.writeHead(200, { large: 'x'.repeat(1200) }).end();
    });
    expect(await codeOf(server.fetch('/cut'))).toMatch(/ERR_HTTP3_(RESET|CLOSED)/);
    expect(await codeOf(server.fetch('/large', { maxHeaderSize: 1024 }))).toBe('ERR_HTTP3_HEADERS_TOO_LARGE');
    const late = await server.fetch('/', { responseTimeoutMs: 500 }).catch((error) => error);
    expect(late.code).toBe('ERR_HTTP3_TIMEOUT');
  });

  it('keeps a whole body that is unread when its connection closes', async () => {
    const sent = deferred();
    const server = await site((request, response) => {
      if (request.url === '/') response.end(Buffer.alloc(300_000), sent.resolve);
      else response.end();
    });
    const response = await server.fetch();
    await sent.promise;
    await server.text('/after');
    server.drop();
    await server.text('/after');
    expect((await response.arrayBuffer()).byteLength).toBe(300_000);
  });

  it('sends a GET again if a reused connection dies, but never a POST', async () => {
    const server = await site((_, response) => (server.seen.length % 2 ? response.end() : server.drop()));
    await server.text();
    await server.text();
    expect(await codeOf(server.fetch('/', { method: 'POST', body: 'a' }))).toBe('ERR_HTTP3_CLOSED');
    expect(server.seen).toEqual(['GET', 'GET', 'GET', 'POST']);
  });

  it('get uploads, continues, repeats, tells the protocol, and exits', async () => {
    const server = await site(
      (request, response) => {
        if (request.method === 'PUT') return echo(request, response);
        response.writeHead(206, { 'content-range': 'bytes 2-4/5' }).end(request.headers.accept);
      },
      { keepAliveTimeout: 0 },
    );
    const file = join(scratch, `file-${server.port}`);
    writeFileSync(file, 'ab');
    const get = (...flags) => ringstack(['get', '-k', '--fallback', server.url, ...flags]).succeeds();
    const { stdout, stderr } = await get('-C', '-', '-o', file, '--json');
    expect(JSON.parse(stdout)).toMatchObject({ version: 1, runs: [{ protocol, bytes: 3 }] });
    expect([readFileSync(file, 'utf8'), stderr]).toEqual(['ab*/*', expect.stringContaining('over TCP')]);
    const twice = await get('-T', file, '-is', '--repeat', 2);
    expect(twice.stdout).toMatch(/^(HTTP\/(2|1\.1) 200 [^]*?\r\n\r\nab\*\/\*){2}$/);
    expect(twice.stderr).toBe('');
  });
});

it('sends no POST again after a GOAWAY that has the code of a refused stream', async () => {
  const refuse = ({ stream }) => stream.session.goaway(7, stream.id);
  const server = await overTcp('h2', refuse, { udp: false });
  expect(await codeOf(server.fetch('/', { method: 'POST', body: 'a' }))).toBe('ERR_HTTP3_CLOSED');
  expect(server.seen).toEqual(['POST']);
});

describe('connections of HTTP/1.1', () => {
  it('open side by side', async () => {
    const held = [];
    const hold = (_, response) => held.push(response) === 4 && held.map((one) => one.end('x'));
    const server = await overTcp('http/1.1', hold, { udp: false });
    // The first is let through, and the other three only together.
    const waiting = [];
    const gate = createTcpServer((socket) => {
      server.sockets.push(socket.on('error', () => {}));
      if (![1, 4].includes(waiting.push(socket))) return;
      for (const one of waiting.slice(-3))
        one.pipe(connect(server.port, '127.0.0.1').on('error', () => {})).pipe(one);
    });
    await once(gate.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void gate.close());
    const get = () => codeOf(fetch(`https://127.0.0.1:${gate.address().port}`, { ca, fallback: true }));
    expect([await Promise.all([get(), get(), get(), get()]), waiting.length]).toEqual([
      Array(4).fill('no error'),
      4,
    ]);
  });

  it('are closed if a spare one is sent a response that nobody asked for', async () => {
    const server = await overTcp('http/1.1', hello, { udp: false });
    const spare = deferred();
    // The second handshake waits until the first connection has served both requests.
    const [accept] = server.server.listeners('connection');
    server.server.off('connection', accept).on('connection', (socket) => {
      if (server.sockets.length === 2) spare.resolve(socket);
      else accept.call(server.server, socket);
    });
    await Promise.all([server.text(), server.text()]);
    accept.call(server.server, await spare.promise);
    const [socket] = await once(server.server, 'secureConnection');
    socket.on('error', () => {}).write('HTTP/1.1 408 Request Timeout\r\ncontent-length: 0\r\n\r\n');
    await new Promise((resolve) => socket.on('close', resolve));
    expect(await Promise.all([server.text(), server.text()])).toEqual(['tcp', 'tcp']);
  });

  it('are taken back from bodies that were dropped unread, once there are no others', async () => {
    const server = await overTcp('http/1.1', (_, response) => response.write('endless'), { udp: false });
    const script = `
      import { fetch } from ${JSON.stringify(new URL('../../../dist/http3.js', import.meta.url).href)};
      const drop = async () => void (await fetch('${server.url}', { insecure: true, fallback: true })).body;
      await Promise.all(Array.from({ length: 256 }, drop));
      setInterval(gc, 100);
      await drop();
      process.exit();`;
    await run([process.execPath, '--expose-gc', '--input-type=module', '--eval', script]).succeeds();
    expect(server.seen.length).toBe(257);
  });
});

describe('trust over TCP', () => {
  it('obeys crl', async () => {
    const { keyCertSign, cRLSign } = x509.KeyUsageFlags;
    const issuer = await makeCa({ extensions: [new x509.KeyUsagesExtension(keyCertSign | cRLSign, true)] });
    const { cert, key } = await makeCertificate({ issuer });
    const server = await overTcp('h2', hello, { udp: false, cert, key });
    const revoking = async (...entries) => {
      const signer = {
        issuer: issuer.subject,
        signingKey: issuer.keys.privateKey,
        signingAlgorithm: issuer.algorithm,
      };
      const dates = { thisUpdate: new Date(Date.now() - DAY), nextUpdate: new Date(Date.now() + DAY) };
      const list = await x509.X509CrlGenerator.create({ ...signer, ...dates, entries }, webcrypto);
      return codeOf(server.fetch('/', { ca: issuer.pem, crl: Buffer.from(list.rawData) }));
    };
    expect(await revoking()).toBe('no error');
    expect(await revoking({ serialNumber: new X509Certificate(cert).serialNumber })).toBe(
      'ERR_TLS_CERT_REVOKED',
    );
  });

  it('shows a pfx, and in TLS 1.3 only to a server that has passed', async () => {
    const client = await makeClientCertificate(await makeCa(), 'ada');
    const { server, text } = await overTcp('h2', hello, { udp: false, requestCert: true, ca: client.ca });
    const shown = [];
    server.on('secureConnection', (socket) => shown.push(socket.getPeerCertificate().subject.CN));
    const init = { pfx: makePkcs12(client, 'secret'), passphrase: 'secret' };
    await Promise.all([
      once(server, 'tlsClientError'),
      expect(text('/', { ...init, ca: stranger.ca })).rejects.toThrow(/no trusted issuer/),
    ]);
    expect([await text('/', init), shown]).toEqual(['tcp', ['ada']]);
  });

  it('is judged as over HTTP/3, before any request is sent', async () => {
    const server = await overTcp('h2', hello, { udp: false, cert: stranger.cert, key: stranger.key });
    const good = { ca: stranger.ca, servername: 'other.test' };
    const pin = { checkServerIdentity: () => new Error('wrong pin') };
    expect(await codeOf(server.fetch())).toBe('ERR_TLS_CERT_UNKNOWN_ISSUER');
    expect(await codeOf(server.fetch('/', { ca: stranger.ca }))).toBe('ERR_TLS_CERT_WRONG_HOST');
    expect(await codeOf(server.fetch('/', { ...good, ...pin }))).toBe('ERR_TLS_CERT_REJECTED');
    expect(await codeOf(server.fetch('/', { insecure: true, ...pin }))).toBe('ERR_TLS_CERT_REJECTED');
    expect(server.seen).toEqual([]);
    expect([await server.text('/', good), await server.text('/', { insecure: true })]).toEqual([
      'tcp',
      'tcp',
    ]);
  });

  it('shows a client certificate, logs keys, and keeps to minVersion, cipherSuites and groups', async () => {
    const client = await makeClientCertificate(await makeCa(), 'ada');
    const name = (request, response) => response.end(request.socket.getPeerCertificate().subject.CN);
    const options = { udp: false, requestCert: true, ca: client.ca, maxVersion: 'TLSv1.2' };
    const server = await overTcp('http/1.1', name, options);
    const init = { cert: client.cert, key: client.key, keyLog: vi.fn() };
    expect(await server.text('/', init)).toBe('ada');
    expect(init.keyLog).toHaveBeenCalledWith(expect.stringMatching(/^CLIENT_RANDOM .*\n$/));
    for (const strict of [
      { minVersion: 'TLSv1.3' },
      { cipherSuites: ['TLS_AES_128_GCM_SHA256'] },
      { groups: ['P-256'] },
    ])
      await expect(server.fetch('/', { ...init, ...strict })).rejects.toThrow(
        /TCP failed too: the TLS handshake failed: [\w ]+ version$/,
      );
  });

  it('is not tried after a bad certificate on HTTP/3, even while another address is silent', async () => {
    const server = await overTcp('h2', hello, { udp: false });
    await overQuic({ port: server.port, cert: stranger.cert, key: stranger.key });
    const silent = createSocket('udp6')
      .on('error', () => {})
      .bind(server.port, '::1');
    onTestFinished(() => void silent.close());
    const result = fetch(`https://localhost:${server.port}`, { ca, fallback: true });
    expect([await codeOf(result), server.seen]).toEqual(['ERR_TLS_CERT_UNKNOWN_ISSUER', []]);
  });
});

describe('the choice of a protocol', () => {
  it('is HTTP/3 alone by default, and the error says what else there is', async () => {
    const server = await overTcp('h2', hello, { udp: false });
    await expect(server.fetch('/', { fallback: undefined })).rejects.toThrow(
      /`fallback: true` \(--fallback\)/,
    );
    await expect(server.fetch('/', { fallback: 'no' })).rejects.toThrow(/fallback must be true or false/);
    await expect(server.fetch('/', { gateway: '127.0.0.1' })).rejects.toThrow(/cannot be used with gateway/);
    await expect(fetch(server.url.replace('s:', ':'), { fallback: true })).rejects.toThrow(/https: URL/);
    expect(server.sockets).toEqual([]);
  });

  it('fails in plain words at a port without TLS', async () => {
    const server = createPlainServer(hello);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const result = fetch(`https://127.0.0.1:${server.address().port}`, { fallback: true });
    await expect(result).rejects.toThrow(/TCP failed too: the server does not speak TLS on that port/);
  });

  it('is TCP where UDP is dropped, for five minutes and for the same options only', async () => {
    const server = await overTcp('http/1.1', (_, response) =>
      response.setHeader('connection', 'close').end(),
    );
    const triesUdp = async (init) => {
      server.datagrams = 0;
      await server.text('/', { method: 'POST', body: new Blob(['a']).stream(), ...init });
      await new Promise(setImmediate);
      return server.datagrams > 0;
    };
    expect([await triesUdp(), await triesUdp(), await triesUdp({ insecure: true })]).toEqual([
      true,
      false,
      true,
    ]);
    skipTime(301_000);
    expect([await triesUdp(), server.seen.length]).toEqual([true, 4]);
  });

  it('moves to TCP when UDP stops, also from early data, and sends a POST once', async () => {
    const server = await overTcp('h2', hello, { udp: false });
    const quic = await overQuic({ earlyData: true });
    const front = createSocket('udp4').bind(server.port, '127.0.0.1');
    onTestFinished(() => void front.close());
    let [isOpen, client] = [true, 0];
    front.on('message', (data, { port }) => {
      if (port !== quic.address.port) client = port;
      if (isOpen) front.send(data, port === client ? quic.address.port : client, '127.0.0.1');
    });
    const session = deferred();
    const overUdp = { fallback: true, onSession: session.resolve };
    expect(await server.text('/', overUdp)).toBe('quic');
    const early = { earlyData: true, session: await session.promise, handshakeTimeoutMs: 1000 };
    isOpen = false;
    skipTime(60_000);
    const results = [server.text('/', { ...overUdp, method: 'POST', body: 'a' }), server.text('/', early)];
    expect([await Promise.all(results), server.seen.sort()]).toEqual([
      ['tcp', 'tcp'],
      ['GET', 'POST'],
    ]);
  });

  const offering = (field) =>
    overTcp('h2', (_, response) => (response.setHeader('alt-svc', field), response.end('tcp')), {
      udp: false,
    });

  it("follows Alt-Svc under the origin's name, until it is cleared", async () => {
    const answer = ({ url }) =>
      new Response(url, { headers: url.endsWith('clear') ? { 'alt-svc': 'clear' } : {} });
    const quic = await overQuic({ fetch: answer });
    const { text, url } = await offering(`h3="localhost:${quic.address.port}"; ma=60`);
    expect([await text(), await text(), await text('/clear'), await text()]).toEqual([
      'tcp',
      `${url}/`,
      `${url}/clear`,
      'tcp',
    ]);
  });

  it('follows an Alt-Svc that comes while another connection is being opened', async () => {
    const field = `h3=":${(await overQuic()).address.port}"`;
    const { server, sockets, text } = await offering(field);
    const spare = deferred();
    const [accept] = server.listeners('connection');
    server.off('connection', accept).on('connection', (socket) => {
      if (sockets.length === 2) spare.resolve(socket);
      else accept.call(server, socket);
    });
    await Promise.all([text(), text()]);
    accept.call(server, await spare.promise);
    expect(await text()).toBe('quic');
  });

  it('leaves an alternative that has expired, or answers 421', async () => {
    const quic = await overQuic({
      fetch: () => new Response('', { status: 421 }),
      onAccess: (entry) => asked.push(entry),
    });
    const asked = [];
    const { text } = await offering(`h3=":${quic.address.port}"; ma=60`);
    await text();
    skipTime(61_000);
    expect([await text(), asked.length]).toEqual(['tcp', 0]);
    expect([await text(), await text(), await text()]).toEqual(['tcp', 'tcp', 'tcp']);
    await expect.poll(() => asked.length).toBe(1);
  });

  it("refuses an alternative whose certificate is not the origin's", async () => {
    const other = await makeServerCertificate(['localhost']);
    const quic = await overQuic({ cert: other.cert, key: other.key });
    const server = await offering(`h3="localhost:${quic.address.port}"`);
    await server.text('/', { ca: [ca, other.ca] });
    expect(await codeOf(server.fetch('/', { ca: [ca, other.ca] }))).toBe('ERR_TLS_CERT_WRONG_HOST');
    expect(await codeOf(server.fetch('/', { ca: [ca, other.ca] }))).toBe('ERR_TLS_CERT_WRONG_HOST');
    skipTime(301_000);
    expect(await server.text('/', { ca: [ca, other.ca] })).toBe('tcp');
  });

  it.each([
    ['h2=":1", h3-29=":2", h3=":3"; ma=5', 'a.test:3'],
    ['x="a, h3=\\":1\\"", h3="[::1]:2"', '[::1]:2'],
    ['h3=":1"; ma=2, h3=":99999", h3=":0", h3="b.test:4"', 'b.test:4'],
    ['h3=":443"', undefined],
    ['h3=":1", clear', undefined],
    ['h3="a@b:1"', undefined],
  ])('reads alt-svc: %s', (field, host) => {
    expect(parseAltSvc({ 'alt-svc': field, age: '2' }, new URL('https://a.test'), 'a.test')?.at.host).toBe(
      host,
    );
  });
});

it('a script exits with idle connections and unread bodies', async () => {
  const body = (request, response) => response.end(Buffer.alloc(request.url === '/' ? 1 : 8 << 20));
  const servers = [await overQuic(), await overTcp('h2', body), await overTcp('http/1.1', body)];
  const script = `
    import { fetch } from ${JSON.stringify(new URL('../../../dist/http3.js', import.meta.url).href)};
    const init = { insecure: true, fallback: true, idleTimeoutMs: 600000 };
    for (const url of process.argv.slice(1)) {
      globalThis[url] = await fetch(url + '/large', init);
      await (await fetch(url, init)).text();
      console.log(globalThis[url].protocol);
    }`;
  const command = [
    process.execPath,
    '--input-type=module',
    '--eval',
    script,
    ...servers.map(({ url }) => url),
  ];
  expect((await run(command).succeeds()).stdout).toBe('h3\nh2\nhttp/1.1\n');
});

it('get loads node:http2 only when it tries TCP', async () => {
  const spy = join(scratch, 'spy.cjs');
  writeFileSync(
    spy,
    `process.on('exit', () => console.log(process.moduleLoadList.includes('NativeModule http2')))`,
  );
  const env = { NODE_OPTIONS: `--require ${spy}` };
  const get = async (...args) => (await ringstack(['get', '-k', ...args], { env }).succeeds()).stdout;
  expect(await get((await overQuic()).url)).toBe('quicfalse\n');
  expect(await get((await overTcp('h2')).url, '--fallback')).toBe('tcptrue\n');
});

it('get falls back at the address of --resolve, for several URLs on one connection', async () => {
  const answer = ({ headers, socket }, response) => response.end(`${socket.servername} ${headers.accept};`);
  const { port, sockets } = await overTcp('http/1.1', answer, { cert: stranger.cert, key: stranger.key });
  const [url, cacert] = [`https://other.test:${port}/`, join(scratch, 'ca.pem')];
  writeFileSync(cacert, stranger.ca);
  const flags = ['--fallback', '--cacert', cacert, '--resolve', `*:${port}:127.0.0.1`, '-H', 'Accept: a/b'];
  const { stdout } = await ringstack(['get', url, url, ...flags]).succeeds();
  expect([stdout, sockets.length]).toEqual(['other.test a/b;other.test a/b;', 1]);
});

describeWith({ programs: ['caddy'] }, 'Caddy', () => {
  it('is reached by each protocol that it is given', async () => {
    const spare = await Promise.all([0, 1, 2].map(() => overTcp('h2', hello, { udp: false })));
    await Promise.all(spare.map(({ server }) => new Promise((resolve) => server.close(resolve))));
    const serverOf = (protocols, at) => ({
      listen: [`127.0.0.1:${spare[at].port}`],
      protocols,
      automatic_https: { disable: true },
      tls_connection_policies: [{ default_sni: '127.0.0.1' }],
      routes: [{ handle: [{ handler: 'static_response', body: '{http.request.proto}' }] }],
    });
    const servers = { ...[['h1'], ['h1', 'h2'], ['h1', 'h2', 'h3']].map(serverOf) };
    const apps = { http: { servers }, tls: { certificates: { load_pem: [{ certificate: cert, key }] } } };
    const file = join(scratch, 'caddy.json');
    writeFileSync(file, JSON.stringify({ admin: { disabled: true, config: { persist: false } }, apps }));
    const env = { HOME: scratch, XDG_CONFIG_HOME: scratch, XDG_DATA_HOME: scratch };
    await run(['caddy', 'run', '--config', file], { env }).prints(/serving initial configuration/, 'stderr');
    const used = [];
    for (const { text } of spare) used.push(await text());
    expect(used).toEqual(['HTTP/1.1', 'HTTP/2.0', 'HTTP/3.0']);
  });
});
