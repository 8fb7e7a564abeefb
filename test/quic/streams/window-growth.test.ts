import { expect, it } from 'vitest';
import { bottleneck, MIB } from '../congestion/links.ts';
import { answerWith, request } from '../traffic.ts';

const SIZE = 20 * MIB;
const WIDE = {
  streamWindow: 32 * MIB,
  connectionWindow: 200 * MIB,
  maxStreams: 1,
  maxUnidirectionalStreams: 0,
};

it.each([
  ['a download', 10, SIZE],
  ['an upload', SIZE, 10],
])('receive windows grow as fast as slow start, in %s', (_, up, down) => {
  const duration = (windows) => {
    const server = { ...windows, onConnection: answerWith(down) };
    const simulation = bottleneck({ mbits: 1e5, rtt: 150, queueMs: 150, client: windows, server });
    const { client } = simulation.connect();
    const start = simulation.now;
    const response = request(client, up);
    simulation.runUntil(() => response.closed);
    return simulation.now - start;
  };
  expect(duration({}) / duration(WIDE)).toBeLessThan(1.02);
});
