import { expect, it } from 'vitest';
import { connect } from '../../src/http/index.ts';
import { makeServerCertificate } from '../support/certificates.ts';
import { describeRuntimes } from './runtime.ts';

const SIZE = 200_000;
const { cert, key, ca } = await makeServerCertificate();

/** Downloads across a key update. */
async function download(port, options) {
  const client = await connect(`https://127.0.0.1:${port}`, { ca, servername: 'localhost', ...options });
  const { connection } = client;
  connection.updateKeys();
  let bytes = 0;
  const stream = client.request({ method: 'GET', path: '/' });
  stream.onData = (_, start, end) => (bytes += end - start);
  stream.end();
  const error = await new Promise((resolve) => (stream.onClose = resolve));
  const { quicVersion, resumed } = connection;
  const { keyUpdates } = connection.stats();
  await client.close();
  expect({ error, bytes, keyUpdates }).toEqual({ error: undefined, bytes: SIZE, keyUpdates: 1 });
  return { quicVersion, resumed };
}

describeRuntimes(({ name, run }) => {
  it('moves a client to QUIC version 2 after a Retry, and resumes its session there', async () => {
    const port = await run(
      async (load, { size, ...options }) => {
        const fetch = () => new Response('x'.repeat(size));
        const server = await (
          await load('http3')
        ).serve({ ...options, fetch, quicVersions: [2, 1], retry: true });
        return server.address.port;
      },
      { cert, key, size: SIZE },
    );
    let session;
    const onSession = (fresh) => (session = fresh);
    expect(await download(port, { onSession, quicVersions: [1, 2] })).toEqual({
      quicVersion: 2,
      resumed: false,
    });
    expect(await download(port, { session })).toEqual({ quicVersion: 2, resumed: true });
  });

  if (name !== 'Bun') return;

  it('has a server of its own, lsquic, that speaks each version with our client, and moves it from 1 to 2', async () => {
    const port = await run(
      async (_, { size, ...tls }) => {
        const fetch = () => new Response('x'.repeat(size));
        return globalThis.Bun.serve({ hostname: '127.0.0.1', port: 0, http3: true, tls, fetch }).port;
      },
      { cert, key, size: SIZE },
    );
    for (const [quicVersions, quicVersion] of [
      [undefined, 1],
      [[2], 2],
      [[1, 2], 2],
    ])
      expect(await download(port, { quicVersions })).toMatchObject({ quicVersion });
  });
});
