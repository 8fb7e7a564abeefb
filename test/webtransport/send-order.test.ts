import { expect, it } from 'vitest';
import { pair, send, text } from './support.ts';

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
