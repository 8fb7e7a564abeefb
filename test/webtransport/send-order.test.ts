import { expect, it } from 'vitest';
import { next, pair, send, text } from './support.ts';

it.each([
  ['session', 'client', false],
  ['client', 'session', true],
])('sends the higher sendOrder first, from %s to %s (set later: %s)', async (from, to, isLater) => {
  const ends = await pair();
  const low = await ends[from].createUnidirectionalStream();
  const high = await ends[from].createUnidirectionalStream(isLater ? {} : { sendOrder: 5 });
  const sent = [send(low, 'l'.repeat(100_000)), send(high, 'h'.repeat(200_000))];
  if (isLater) low.sendOrder = -1;
  expect([low.sendOrder, high.sendOrder]).toEqual(isLater ? [-1, 0] : [0, 5]);
  const incoming = ends[to].incomingUnidirectionalStreams.getReader();
  const texts = sent.map(async () => text((await incoming.read()).value));
  expect((await Promise.race(texts))[0]).toBe('h');
  await Promise.all([...sent, ...texts]);
});

it('tells the peer of a stream whose bytes must wait, and sends none of them', async () => {
  const { client, session } = await pair();
  const low = await client.createBidirectionalStream({ sendOrder: -1 });
  const high = await client.createUnidirectionalStream();
  const sent = [send(low.writable, 'l'), send(high, 'h'.repeat(200_000))];
  const events = [];
  await Promise.all([
    ...sent,
    next(session.incomingUnidirectionalStreams).then(async (readable) => {
      let length = 0;
      for await (const chunk of readable)
        if (length < 100_000 && (length += chunk.length) >= 100_000) events.push('half of high');
    }),
    next(session.incomingBidirectionalStreams).then(async ({ readable }) => {
      events.push('low opens');
      await readable.getReader().read();
      events.push('low has bytes');
    }),
  ]);
  expect(events).toEqual(['low opens', 'half of high', 'low has bytes']);
});
