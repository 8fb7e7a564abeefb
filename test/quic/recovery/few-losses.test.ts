import { describe, expect, it } from 'vitest';
import { makeLargeChain } from '../../support/certificates.ts';
import { simulatedPair, Simulation } from '../../support/simulation.ts';
import { answerWith, request } from '../traffic.ts';

const FIRST_DATAGRAMS = 12;
const { ca, ...longChain } = await makeLargeChain();

/** Every choice of `count` numbers from `from` up to FIRST_DATAGRAMS. */
function* choices(count, from = 0) {
  if (count === 0) return yield [];
  for (let first = from; first < FIRST_DATAGRAMS; first++) {
    for (const rest of choices(count - 1, first + 1)) yield [first, ...rest];
  }
}

describe.each([
  ['a short chain', {}, {}],
  ['a 10 KB chain', longChain, { ca }],
])('with %s, and the default time limits', (_, server, client) => {
  it.each([
    ['a small request', 10, ['up', 'down']],
    ['full congestion windows', 30_000, ['up', 'down']],
    ["full congestion windows, counting only the client's datagrams", 30_000, ['up']],
  ])('any two or three of the first twelve datagrams may be lost: %s', (_, size, directions) => {
    let runs = 0;
    for (const dropped of [...choices(2), ...choices(3)]) {
      const simulation = new Simulation({ server: { ...server, onConnection: answerWith(size) }, client });
      let index = 0;
      for (const direction of directions) simulation[direction].tap = () => !dropped.includes(index++);
      let response;
      const attempt = simulation.dial({
        onConnection: (connection) => (response = request(connection, size)),
      });
      simulation.runUntil(() => attempt.closed || response?.closed);
      expect([attempt.error, response?.bytes], `dropping ${dropped}`).toEqual([undefined, size]);
      runs++;
    }
    expect(runs).toBe(66 + 220);
  });
});

it('a Finished that is lost again and again is not held back by stream data that the server cannot read', () => {
  for (let losses = 1; losses <= 6; losses++) {
    const simulation = new Simulation({ server: { onConnection: answerWith(10) } });
    let [response, lost] = [undefined, 0];
    simulation.up.tap = ({ bytes }) => !(response && bytes[0] & 0x80 && lost++ < losses);
    simulation.dial({ onConnection: (connection) => (response = request(connection, 200_000)) });
    simulation.runUntil(() => response?.closed, 2000);
    expect([response.bytes, lost > losses]).toEqual([10, true]);
  }
});

describe('the path MTU', () => {
  function settled() {
    const pair = simulatedPair({ link: { maxPayload: 1400 }, server: { onConnection: answerWith(10) } });
    const roundTrip = (size) => {
      const response = request(pair.client, size);
      pair.simulation.runUntil(() => response.closed);
    };
    for (let count = 0; count < 60; count++) roundTrip();
    const found = pair.client.stats().pathMtu;
    expect(found).toBeGreaterThan(1380);
    return { ...pair, roundTrip, found };
  }

  it.each([3, 6, 12])('is back within two round trips after %i packets in a row are lost', (count) => {
    const { simulation, client, roundTrip, found } = settled();
    simulation.up.tap = () => count-- <= 0;
    roundTrip(20_000);
    roundTrip();
    roundTrip();
    expect(client.stats().pathMtu).toBe(found);
  });

  it('is not given up for scattered losses of packets a little below it', () => {
    const { simulation, client, found } = settled();
    let index = 0;
    simulation.up.tap = () => ++index % 10 !== 0;
    for (let count = 0; count < 300; count++) {
      client.sendDatagram(new Uint8Array(1300));
      simulation.runFor(5);
      expect(client.stats().pathMtu).toBe(found);
    }
    expect(client.stats().packetsLost).toBeGreaterThan(20);
  });
});

it.each([
  ['one way', 0],
  ['with an ACK due in most packets', Infinity],
])('full-sized datagrams and a stream share a slow path: %s', (_, answer) => {
  const { simulation, client, server } = simulatedPair({ link: { bitsPerSecond: 2e6, queueBytes: 10_000 } });
  const bytes = { stream: 0, datagrams: 0 };
  server.onDatagram = ({ length }) => (bytes.datagrams += length);
  answerWith(answer)(server);
  const { onStream } = server;
  server.onStream = (stream) => {
    onStream(stream);
    stream.onData = (_, start, end) => (bytes.stream += end - start);
  };
  request(client, Infinity);
  for (let tick = 0; tick < 500; tick++) {
    while (client.sendDatagram(new Uint8Array(client.maxDatagramSize)));
    simulation.runFor(10);
  }
  expect(bytes.stream + bytes.datagrams).toBeGreaterThan(500_000);
  // Lost datagrams are not sent again, so their half comes out a little smaller.
  expect(Math.min(bytes.stream, bytes.datagrams) / (bytes.stream + bytes.datagrams)).toBeGreaterThan(0.4);
});
