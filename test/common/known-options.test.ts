import { expect, it, onTestFinished } from 'vitest';
import dgram from '../../src/dgram/index.ts';
import * as http3 from '../../src/http/index.ts';
import * as quic from '../../src/quic/index.ts';
import { openSocket } from '../../src/socket/index.ts';
import { createCertificate, WebTransport } from '../../src/webtransport/index.ts';
import { XskDevice } from '../../src/xsk/index.ts';

const { cert, key } = await quic.selfSignedCertificate(['localhost']);

async function warningsOf(act, wanted = 'RINGSTACK_UNKNOWN_OPTION') {
  const messages = [];
  const listen = ({ code, message }) => code === wanted && messages.push(message);
  process.on('warning', listen);
  await act();
  await new Promise(setImmediate);
  process.off('warning', listen);
  return messages;
}

async function serve(options) {
  const server = await http3.serve({ fetch: () => new Response('ok'), ...options });
  onTestFinished(() => server.close({ timeoutMs: 0 }));
  return server;
}

async function openSession(acceptOptions) {
  const { url, cert } = await serve({ webTransport: (request, accept) => void accept(acceptOptions) });
  const session = new WebTransport(url, { ca: cert });
  await session.ready;
  return session;
}

/** Each gives the misspelt options to one public function, and expects the call to go on as without them. */
const CALLS = [
  ['serve', 'maxBodysize', 'maxBodySize', (wrong) => serve({ http2: true, ...wrong })],
  ['close', 'timeout', 'timeoutMs', async (wrong) => (await serve()).close(wrong)],
  [
    'setCertificates',
    'certs',
    'cert',
    async (wrong) => (await serve()).setCertificates({ cert, key, ...wrong }),
  ],
  ['staticFiles', 'dotFiles', 'dotfiles', (wrong) => http3.staticFiles('.', wrong)],
  ['openSocket', 'adress', 'address', async (wrong) => (await openSocket(wrong)).close()],
  [
    'createSocket',
    'reuseAddress',
    'reuseAddr',
    (wrong) => dgram.createSocket({ type: 'udp4', ...wrong }).close(),
  ],
  [
    'XskDevice.open',
    'ringscale',
    'ringScale',
    (wrong) => expect(XskDevice.open({ iface: 'absent0', ...wrong })).rejects.toThrow(),
  ],
  [
    'fetch',
    'header',
    'headers',
    async (wrong) => {
      const { url, cert } = await serve();
      const init = { ca: cert, method: 'GET', responseTimeoutMs: 30_000, family: 4, ...wrong };
      expect(await (await http3.fetch(url, init)).text()).toBe('ok');
    },
  ],
  [
    'connect',
    'maxHeadersSize',
    'maxHeaderSize',
    async (wrong) => {
      const { url, cert } = await serve();
      await (await http3.connect(url, { ca: cert, responseTimeoutMs: 30_000, ...wrong })).close();
    },
  ],
  [
    'connect',
    'serverName',
    'servername',
    async (wrong) => {
      const { address, cert } = await serve();
      const where = { hostname: address.address, port: address.port };
      (await quic.connect({ ...where, alpn: ['h3'], ca: cert, ...wrong })).close();
    },
  ],
  [
    'listen',
    'maxConnection',
    'maxConnections',
    async (wrong) => {
      const options = { cert, key, alpn: ['a'], honorCipherOrder: true, onConnection() {} };
      await (await quic.listen({ ...options, ...wrong })).close();
    },
  ],
  [
    'WebTransport',
    'protocol',
    'protocols',
    async (wrong) => {
      const { url, cert } = await serve({ webTransport: (request, accept) => void accept() });
      const session = new WebTransport(url, { ca: cert, allowPooling: false, ...wrong });
      await session.ready;
      session.close();
    },
  ],
  [
    'request',
    'header',
    'headers',
    async (wrong) => {
      const { url, cert } = await serve();
      const client = await http3.connect(url, { ca: cert });
      client.request({ path: '/', ...wrong }).end();
      await client.close();
    },
  ],
  ['accept', 'protocols', 'protocol', (wrong) => openSession(wrong).then((session) => session.close())],
  ['close', 'closecode', 'closeCode', (wrong) => openSession().then((session) => session.close(wrong))],
  [
    'a WebTransport stream',
    'sendorder',
    'sendOrder',
    async (wrong) => {
      const session = await openSession();
      await session.createUnidirectionalStream(wrong);
      session.close();
    },
  ],
];

it.each(CALLS)('%s warns once of %s, and names %s', async (where, wrong, right, call) => {
  const warnings = await warningsOf(async () => {
    await call({ [wrong]: 1 });
    await call({ [wrong]: 1 });
  });
  expect(warnings).toEqual([`${where} has no option "${wrong}". The nearest one is "${right}".`]);
});

it('fetch warns of a `json` option, but not of the `json` method of a Request', async () => {
  const { url, cert } = await serve();
  const warningsFor = (init) => warningsOf(async () => (await http3.fetch(url, init)).text());
  expect(await warningsFor(Object.assign(new Request(url), { ca: cert }))).toEqual([]);
  expect(await warningsFor({ ca: cert, method: 'POST', json: { a: 1 } })).toEqual([
    expect.stringContaining('fetch has no option "json".'),
  ]);
});

it('names no other option when none is near', async () => {
  expect(await warningsOf(() => serve({ address: '127.0.0.1', tls: {} }))).toEqual([
    'serve has no option "address".',
    'serve has no option "tls".',
  ]);
});

it('warns once of a switch that is text, and of a callback that is no function', async () => {
  const options = { http2: 'false', onAccess: 'x', onError: {}, onHandshakeError: undefined, retry: false };
  expect(
    await warningsOf(() => Promise.all([serve(options), serve(options)]), 'RINGSTACK_OPTION_TYPE'),
  ).toEqual([
    'http2 must be true or false, not the string "false".',
    'onAccess must be a function, but its type is string.',
    'onError must be a function, but its type is object.',
  ]);
});

it.each([http3.serve, quic.listen, quic.connect])('%o says that it needs options', async (call) => {
  for (const missing of [undefined, null])
    await expect(call(missing)).rejects.toMatchObject({ code: 'ERR_INVALID_ARG_VALUE' });
});

it("blames the value of one of Node's options only if another value would do", async () => {
  await expect(serve({ host: '127.0.0.1' })).rejects.toThrow('host is not supported: use `hostname`');
  await expect(serve({ maxVersion: 'TLSv1.2' })).rejects.toThrow(
    'maxVersion is not supported with this value',
  );
});

it('an unknown name with no value is no option', async () => {
  expect(await warningsOf(() => serve({ leftOut: undefined }))).toEqual([]);
});

it('a certificate that ringstack made can be spread into the options', async () => {
  for (const made of [await quic.selfSignedCertificate(['localhost']), await createCertificate()])
    expect(await warningsOf(() => serve(made))).toEqual([]);
});
