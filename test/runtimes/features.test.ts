/** The table of docs/runtimes.md, row by row. The other end is Node, unless both ends are in one program. */
import { execFileSync } from 'node:child_process';
import { constants } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import https from 'node:https';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import manifest from '../../package.json' with { type: 'json' };
import { connect, fetch, serve } from '../../src/http/index.ts';
import { WebTransport } from '../../src/webtransport/index.ts';
import {
  makeCa,
  makeCertificate,
  makeClientCertificate,
  makeServerCertificate,
  writeCertificate,
  x509,
} from '../support/certificates.ts';
import { DIST, ready, scratchFolder, sha256OfFile, start, writeRandomFile } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { DENO, describeRuntimes, env, Runtime } from './runtime.ts';

const SUBPATHS = Object.keys(manifest.exports)
  .map((path) => path.slice(2))
  .filter((path) => path !== 'package.json');
const folder = scratchFolder();
// Without one, Deno would not look for packages in node_modules.
writeFileSync(join(folder, 'package.json'), '{}');
const identity = await makeServerCertificate();
const { cert, key, ca } = identity;
const files = writeCertificate(folder, identity);
const hash = writeRandomFile(join(folder, 'file'), 300_000);
const { subject, keys, algorithm } = await makeCa();
const list = await x509.X509CrlGenerator.create({
  issuer: subject,
  signingKey: keys.privateKey,
  signingAlgorithm: algorithm,
});
const crl = list.toString('pem').replaceAll(/ (X509 )?CRL-/g, ' X509 CRL-');
const marked = `${execFileSync('openssl', ['x509', '-addreject', 'clientAuth'], { input: ca })}`;
const text = async (response) => (await response).text();

async function nodeServer(options) {
  const server = await serve({
    cert,
    key,
    fetch: (request) => new Response(request.body ?? 'hello'),
    ...options,
  });
  onTestFinished(() => server.close({ timeoutMs: 0 }));
  return server;
}

/** These two run in the other runtime. */
async function fetchThere(load, { url, ...options }) {
  return (await (await load('http3')).fetch(url, options)).text();
}
async function serveThere(load, options) {
  const { serve } = await load('http3');
  const fetch = async (request) => new Response(`${request.headers.get('x-name')} ${await request.text()}`);
  return (await serve({ fetch, ...options })).url;
}

async function overHttp1(url, options) {
  const [response] = await once(https.get(url, { ca, agent: false, ...options }), 'response');
  return `${await response.toArray()}`;
}

describeRuntimes(({ name, command, run }) => {
  const cli = (...args) => start([...command, join(DIST, 'cli.js'), ...args], { env });
  const refusal = (feature, code = 'ERR_NOT_SUPPORTED') => ({
    code,
    message: expect.stringMatching(`${feature}.* cannot work on ${name} \\d`),
  });

  it("imports every subpath, and keeps the runtime's Response", async () => {
    const task = async (load, subpaths) => {
      const before = Response;
      for (const subpath of subpaths) await load(subpath);
      return [Response, (await load('http3')).FastResponse].every((one) => one === before);
    };
    expect(await run(task, SUBPATHS)).toBe(true);
  });

  it('builds a packet, writes and reads a capture, and dissects it', async () => {
    const task = async (load, path) => {
      const [packet, pcap] = [await load('packet'), await load('pcap')];
      const data = packet.build([
        { name: 'eth', source: '02:00:00:00:00:01', destination: '02:00:00:00:00:02' },
        { name: 'ipv4', source: '10.0.0.1', destination: '10.0.0.2' },
        { name: 'udp', sourcePort: 1234, destinationPort: 7 },
      ]);
      await pcap.write(path, [{ data }]);
      const missing = await Array.fromAsync(pcap.read(`${path}.none`)).catch(({ code }) => code);
      return [
        missing,
        ...(await Array.fromAsync(pcap.read(path), (one) => packet.describe(packet.dissect(one)))),
      ];
    };
    expect(await run(task, join(folder, `${name}.pcapng`))).toEqual([
      'ENOENT',
      expect.stringMatching(/10\.0\.0\.1.1234/),
    ]);
  });

  it.each([
    ['stack', 'port-device.mjs'],
    ['testing', 'retry.mjs'],
  ])("runs the manual's program for ringstack/%s", async (subpath, file) => {
    const page = readFileSync(`docs/${subpath}.md`, 'utf8');
    const [, program, output] = new RegExp(`// ${file}(.*?)^\`\`\`.*?^\`\`\`text\n(.*?)^\`\`\``, 'ms').exec(
      page,
    );
    writeFileSync(join(folder, file), program.replace(`ringstack/${subpath}`, join(DIST, `${subpath}.js`)));
    expect((await start([...command, join(folder, file)], { env }).succeeds()).stdout).toBe(output);
  });

  it('runs HTTP/3 over two stacks', async () => {
    const task = async (load) => {
      const [{ memoryLink, Stack }, { serve, fetch }] = [await load('stack'), await load('http3')];
      const [near, far] = memoryLink().map((end, at) => new Stack(end, { address: `10.0.0.${at + 1}/24` }));
      const server = await serve({ socket: far.bind({ port: 443 }), fetch: () => new Response('hello') });
      return (await fetch(server.url, { socket: near.bind(), ca: server.cert })).text();
    };
    expect(await run(task)).toBe('hello');
  });

  it('opens sockets, on the dgram back end', async () => {
    const task = async (load) => {
      const [{ openSocket }, dgram, { once }] = await Promise.all(
        ['socket', 'dgram', 'node:events'].map(load),
      );
      const [from, to] = [await openSocket({ address: '127.0.0.1' }), dgram.createSocket('udp4')];
      await once(to.bind(0, '127.0.0.1'), 'listening');
      from.send(from.peer('127.0.0.1', to.address().port), Uint8Array.of(65), 0, 1);
      from.flush();
      return [from.backend, String((await once(to, 'message'))[0])];
    };
    expect(await run(task)).toEqual(['dgram', 'A']);
  });

  it.each(['X25519MLKEM768', 'X25519', 'P-256', 'P-384'])('serves and fetches with %s', async (group) => {
    const request = {
      ca,
      groups: [group],
      method: 'POST',
      headers: { 'x-name': 'a' },
      body: 'b'.repeat(20_000),
    };
    expect(await text(fetch(await run(serveThere, { cert, key }), request))).toBe(`a ${request.body}`);
    expect(await run(fetchThere, { url: (await nodeServer()).url, ...request })).toBe(request.body);
  });

  it("streams a Request's body, and gives the length of one that is in memory", async () => {
    const server = await nodeServer({
      async fetch({ headers, body }) {
        let length = 0;
        for await (const chunk of body) if ((length += chunk.length) >= 100_000) break;
        return new Response(`${headers.get('content-length')} ${length >= 100_000}`);
      },
    });
    const task = async (load, { url, ca }) => {
      const { fetch } = await load('http3');
      const bodies = [
        'a'.repeat(100_000),
        new Blob([new Uint8Array(100_000)]),
        // The first of these never ends, and the second waits for ever.
        new ReadableStream({ pull: (stream) => stream.enqueue(new Uint8Array(1000)) }),
        new ReadableStream({ start: (stream) => stream.enqueue(new Uint8Array(100_000)) }),
      ];
      const post = (body) => fetch(new Request(url, { method: 'POST', body, duplex: 'half' }), { ca });
      return Promise.all(bodies.map(async (body) => (await post(body)).text()));
    };
    expect(await run(task, { url: server.url, ca })).toEqual([
      '100000 true',
      '100000 true',
      'null true',
      'null true',
    ]);
  });

  it('fetches a data: URL', async () => {
    expect(await run(fetchThere, { url: 'data:,hello' })).toBe('hello');
  });

  it("shows a client's certificate, and checks one", async () => {
    const [own, foreign] = await Promise.all(
      [0, 1].map(async () => makeClientCertificate(await makeCa(), 'a')),
    );
    const options = { cert, key, requestCert: true, ca: own.ca };
    const url = await run(serveThere, options);
    expect(await text(fetch(url, { ca, cert: own.cert, key: own.key }))).toBe('null ');
    await expect(fetch(url, { ca, cert: foreign.cert, key: foreign.key })).rejects.toThrow(/unknown_ca/);
    const server = await nodeServer(options);
    expect(await run(fetchThere, { url: server.url, ca, cert: own.cert, key: own.key })).toBe('hello');
  });

  it('serves HTTP/2 and HTTP/1.1, with the certificate for each name', async () => {
    const other = await makeCertificate({ names: ['other.test'], keyType: 'ed25519' });
    const url = await run(serveThere, {
      cert,
      key,
      http2: true,
      certificates: [{ cert: other.cert, key: other.key }],
    });
    expect(await overHttp1(url, { servername: 'localhost' })).toBe('null ');
    const session = http2.connect(url, { ca });
    onTestFinished(() => session.destroy());
    expect(`${await session.request({ 'x-name': 'a' }).toArray()}`).toBe('a ');
    expect(await overHttp1(url, { servername: 'other.test', ca: other.ca })).toBe('null ');
  });

  it('serves Express and ws', async () => {
    const task = async (load, { from, ...options }) => {
      const require = (await load('node:module')).createRequire(from);
      const { serve, nodeHandler } = await load('http3');
      const express = require('express');
      const app = express().use(express.json(), (req, res) => res.json([req.secure, req.body]));
      const server = await serve({ ...options, onRequest: nodeHandler(app) });
      new (require('ws').WebSocketServer)({ server }).on('connection', (ws) =>
        ws.on('message', (data) => ws.send(data)),
      );
      return server.url;
    };
    const url = await run(task, { from: import.meta.filename, cert, key, http2: true });
    const post = { ca, method: 'POST', headers: { 'content-type': 'application/json' }, body: '[1]' };
    expect(await text(fetch(url, post))).toBe('[true,[1]]');
    expect(await overHttp1(url)).toBe('[true,null]');
    const socket = new WebSocket(url, { ca });
    onTestFinished(() => socket.terminate());
    socket.on('open', () => socket.send('echo'));
    expect(String((await once(socket, 'message'))[0])).toBe('echo');

    const session = http2.connect(url, { ca });
    onTestFinished(() => session.destroy());
    expect((await once(session, 'remoteSettings'))[0].enableConnectProtocol).toBe(true);
    const stream = session.request({
      ':method': 'CONNECT',
      ':protocol': 'websocket',
      ':path': '/',
      'sec-websocket-version': 13,
    });
    // A binary frame of one byte, under a mask of zeros.
    const frame = Uint8Array.of(0x82, 0x81, 0, 0, 0, 0, 7);
    stream.write(frame);
    expect([...(await once(stream, 'data'))[0]].slice(0, 2)).toEqual([0x82, 1]);

    const client = await connect(url, { ca });
    onTestFinished(() => client.close());
    const tunnel = client.connect('websocket', { path: '/', headers: { 'sec-websocket-version': '13' } });
    tunnel.write(frame);
    expect(await new Promise((resolve) => (tunnel.onData = (bytes, from) => resolve(bytes[from])))).toBe(
      0x82,
    );
  });

  it('serves and opens WebTransport sessions', async () => {
    const echo = async (_, accept) => {
      for await (const { readable, writable } of (await accept()).incomingBidirectionalStreams)
        readable.pipeTo(writable).catch(() => {});
    };
    const ask = async (load, { url, ca }) => {
      const session = new (await load('webtransport')).WebTransport(url, { ca });
      await session.ready;
      const { readable, writable } = await session.createBidirectionalStream();
      await new Response('echo').body.pipeTo(writable);
      return new Response(readable).text().finally(() => session.close());
    };
    const task = `async (load, options) => (await (await load('http3')).serve({ ...options, webTransport: ${echo} })).url`;
    expect(await ask(() => ({ WebTransport }), { url: await run(task, { cert, key }), ca })).toBe('echo');
    expect(await run(ask, { url: (await nodeServer({ webTransport: echo })).url, ca })).toBe('echo');
  });

  it('runs the serve and get commands', async () => {
    const server = await ready(
      cli('serve', folder, '--listen', '127.0.0.1:0', '--cert', files.cert, '--key', files.key),
    );
    const copy = join(folder, `${name}.copy`);
    await cli('get', `${server.url}/file`, '--cacert', files.ca, '-o', copy).succeeds();
    expect(await sha256OfFile(copy)).toBe(hash);
    await cli('get', `${server.url}/file`).failsWith(/no trusted issuer/);
    expect(await server.stop()).toMatchObject({ code: 0 });
  });

  it.each([
    ['the xdp back end', ['doctor']],
    ['bench', ['bench']],
    ['workers', ['serve', '--listen', '127.0.0.1:0', '--workers', '2']],
  ])('refuses %s on the command line', (feature, args) =>
    cli(...args).failsWith(new RegExp(`${feature} cannot work on ${name}`)),
  );

  it.each([
    ['the kernel back end', { backend: 'kernel' }],
    ['the xdp back end', { backend: 'xdp' }],
    ['openssl', { crypto: 'openssl' }, 'ERR_CRYPTO_PROVIDER_UNAVAILABLE'],
    ['ipsec-mb', { crypto: 'ipsec-mb' }, 'ERR_CRYPTO_PROVIDER_UNAVAILABLE'],
    ['crl', { requestCert: true, ca, crl }],
    ['TRUSTED CERTIFICATE', { requestCert: true, ca: marked }],
    ['requestCert with http2', { http2: true, requestCert: true, ca }],
    ...Object.entries({
      groups: ['P-256'],
      ecdhCurve: 'P-256',
      cipherSuites: ['TLS_AES_128_GCM_SHA256'],
      ciphers: 'HIGH',
      sessionTimeout: 1,
      secureOptions: constants.SSL_OP_NO_TLSv1,
      dhparam: 'auto',
    }).map(([option, value]) => [`${option} with http2`, { http2: true, [option]: value }]),
  ])('refuses %s', async (feature, options, code) => {
    await expect(run(serveThere, options)).rejects.toMatchObject(refusal(feature, code));
  });

  it('refuses pfx, keyLog with http2, workers and raw frames', async () => {
    const keyLog = async (load) => (await load('http3')).serve({ http2: true, keyLog() {}, fetch() {} });
    await expect(run(keyLog)).rejects.toMatchObject(refusal('keyLog with http2'));
    const pfx = async (load) => (await load('http3')).serve({ pfx: new Uint8Array(1), fetch() {} });
    await expect(run(pfx)).rejects.toMatchObject(refusal('pfx'));
    const workers = async (load) => (await load('workers')).startWorkers();
    await expect(run(workers)).rejects.toMatchObject(refusal('workers'));
    const xsk = async (load) => (await load('xsk')).XskDevice.open({ iface: 'ringstack-none' });
    await expect(run(xsk)).rejects.toMatchObject(refusal('AF_XDP', 'ERR_NATIVE_UNAVAILABLE'));
  });

  it("sends a string's content type only if the runtime's Response has it", async () => {
    const { headers } = await fetch(await run(serveThere, { cert, key }), { ca });
    expect(headers.has('content-type')).toBe(name === 'Deno');
  });
});

describeWith({ programs: ['deno'] }, "Deno's permissions", () => {
  const denoWith = (...flags) => {
    const deno = new Runtime([...DENO, '--allow-read', ...flags]);
    onTestFinished(() => deno.end());
    return deno;
  };

  it('needs only to read for an import, and asks for the network', async () => {
    const deno = denoWith();
    await deno.run(async (load, subpaths) => void (await Promise.all(subpaths.map(load))), SUBPATHS);
    await expect(deno.run(serveThere)).rejects.toThrow(/cannot bind .*Deno .* needs --allow-net/);
  });

  it('serves and fetches with the network, and asks for the roots', async () => {
    const deno = denoWith('--allow-net');
    const url = await deno.run(serveThere, { cert, key });
    expect(await deno.run(fetchThere, { url, ca })).toBe('null ');
    await expect(deno.run(fetchThere, { url })).rejects.toThrow(
      /cannot read the roots of Deno .*--allow-sys/,
    );
  });
});
