import { describe, expect, it } from 'vitest';
import * as api from '../../src/webtransport/index.ts';
import { play, SCENARIOS, scenarioServer } from './scenarios.ts';
import { next, pair, send, start } from './support.ts';

describe("the W3C's interface", () => {
  it.each(Object.entries(SCENARIOS))('%s', async (_, scenario) => {
    const { server } = await start(scenarioServer);
    const { value } = api.certificateHash(server.cert);
    expect(await play(scenario, api, server.url, value)).toEqual(scenario.result);
  });

  it('takes null for no options, as Web IDL does', async () => {
    const { server } = await start(scenarioServer);
    await expect(new api.WebTransport(server.url, null).ready).rejects.toThrow(/certificate/);
  });

  // Chromium's page crashes on this.
  it('fails a BYOB read whose last element is cut short', async () => {
    const { client, session } = await pair({}, { datagramsReadableType: 'bytes' });
    const read = (readable) =>
      readable
        .getReader({ mode: 'byob' })
        .read(new Uint16Array(1))
        .catch((error) => error.name);
    const datagram = read(client.datagrams.readable);
    await send(session.datagrams.writable, Uint8Array.of(1));
    await send(await session.createUnidirectionalStream(), Uint8Array.of(1));
    expect(await read(await next(client.incomingUnidirectionalStreams))).toBe('TypeError');
    session.close();
    expect(await datagram).toBe('TypeError');
    expect((await client.incomingBidirectionalStreams.getReader().read()).done).toBe(true);
  });

  it('keeps unread datagrams apart after an orderly close', async () => {
    const { client, session } = await pair({}, { datagramsReadableType: 'bytes' });
    for (const value of [1, 2]) await send(session.datagrams.createWritable(), Uint8Array.of(value));
    await send(await session.createUnidirectionalStream(), 'after them');
    session.close();
    await client.closed;
    const reader = client.datagrams.readable.getReader({ mode: 'byob' });
    const reads = await Promise.all([1, 2, 3].map(() => reader.read(new Uint8Array(8))));
    expect(reads.map(({ value, done }) => [done, ...value])).toEqual([[false, 1], [false, 2], [true]]);
  });
});
