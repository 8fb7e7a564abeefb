/** A handler that passes on what `fetch` gave it. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import zlib from 'node:zlib';
import { expect, it, onTestFinished } from 'vitest';
import { get, start } from '../../http3/support.ts';

const TEXT = Buffer.from(JSON.stringify({ greeting: 'hello '.repeat(1000) }));
const PACKED = {
  gzip: zlib.gzipSync(TEXT),
  br: zlib.brotliCompressSync(TEXT),
  ...(zlib.zstdCompressSync && { zstd: zlib.zstdCompressSync(TEXT) }),
  deflate: zlib.deflateSync(TEXT),
  'gzip, br': zlib.brotliCompressSync(zlib.gzipSync(TEXT)),
  'gzip, unknown': Buffer.from('as it is'),
};
const RECOGNISABLE = ['gzip', 'br', 'zstd'].filter((coding) => coding in PACKED);
const headersFor = (coding) => ({
  'content-encoding': coding,
  'content-length': PACKED[coding].length,
  etag: '"a"',
});

async function origin(coding) {
  const server = createServer((_, response) =>
    response.writeHead(200, headersFor(coding)).end(PACKED[coding]),
  );
  onTestFinished(() => void server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${server.address().port}/`;
}

/** Requires a response whose headers agree with its bytes, and returns whether those are still packed. */
async function isPackedAfter(fetch, coding) {
  const server = await start({ fetch });
  const { headers, body, error } = await get(await server.connect(), '/');
  const isPacked = headers['content-encoding'] === coding;
  expect([error, server.errors, headers.etag]).toEqual([undefined, [], isPacked ? '"a"' : 'W/"a"']);
  expect(body.equals(isPacked ? PACKED[coding] : TEXT)).toBe(true);
  return isPacked;
}

it.each(Object.keys(PACKED))("relays %s from Node's fetch", async (coding) => {
  const url = await origin(coding);
  await isPackedAfter(() => fetch(url), coding);
});

it.each(RECOGNISABLE)('relays %s from our fetch', async (coding) => {
  const upstream = await start({
    fetch: () => new Response(PACKED[coding], { headers: headersFor(coding) }),
  });
  expect(await isPackedAfter(() => upstream.fetch('/'), coding)).toBe(false);
});

it.each(RECOGNISABLE)('relays %s in a copy of the response, as middleware makes', async (coding) => {
  const url = await origin(coding);
  await isPackedAfter(() => fetch(url).then((response) => new Response(response.body, response)), coding);
});

it.each(RECOGNISABLE)('leaves alone a body that is still in %s, however it is cut', async (coding) => {
  const headers = { ...headersFor(coding), date: 'then' };
  for (const at of [0, 1, 5, Infinity]) {
    const pieces = [PACKED[coding].subarray(0, at), PACKED[coding].subarray(at)];
    expect(await isPackedAfter(() => new Response(ReadableStream.from(pieces), { headers }), coding)).toBe(
      true,
    );
  }
});

it('describes a HEAD as it does the GET', async () => {
  const url = await origin('gzip');
  const server = await start({ fetch: ({ method }) => fetch(url, { method }) });
  const { headers } = await get(await server.connect(), '/', {}, 'HEAD');
  expect([headers['content-encoding'], headers['content-length']]).toEqual([undefined, undefined]);
});
