import { describe, expect, it } from 'vitest';
import { PacketDraft } from '../../../src/quic/connection/packet-draft.ts';
import { ReceivedPackets } from '../../../src/quic/recovery/received-packets.ts';
import { ACK_FREQUENCY, IMMEDIATE_ACK } from '../../../src/quic/wire/frames.ts';
import { decodeParameters, encodeParameters } from '../../../src/quic/wire/transport-parameters.ts';
import { simulatedPair } from '../../support/simulation.ts';
import { bottleneck, download, MIB, startFlow } from '../congestion/links.ts';
import { recorder } from '../packets.ts';
import { frame, sendRaw, watchClose } from '../traffic.ts';

/** Which of `numbers` draw an ACK at once, after ACK_FREQUENCY frames with these fields. */
function acknowledgedAtOnce(numbers, ...requests) {
  const received = new ReceivedPackets(true);
  for (const fields of requests) received.schedule.onRequest(...fields);
  const packet = new PacketDraft();
  return numbers.filter((number) => {
    received.add(number, true, 100, 0);
    if (received.ackDeadline > 0) return false;
    packet.begin(new Uint8Array(1200), 0, 1, 1200, 0, 1);
    received.writeAck(packet, 0);
    return true;
  });
}

describe('a receiver that is sent ACK_FREQUENCY', () => {
  const range = (count) => [...Array(count).keys()];

  it('waits for more packets than the threshold, and obeys only the newest request', () => {
    expect(acknowledgedAtOnce(range(12), [5, 3, 25_000, 1], [4, 0, 25_000, 1])).toEqual([3, 7, 11]);
  });

  it.each([
    [3, [0, 1, 3, 4, 5, 8, 9, 10], [5, 9, 10]],
    [5, [0, 1, 3, 5, 6, 7, 8, 9], [7, 9]],
    [3, [0, 1, 3, 4, 5, 2], [5, 2]],
    [1, [0, 2, 3, 1], [2, 1]],
    [0, [0, 5, 9, 2], []],
  ])('with a reordering threshold of %i answers %j at %j', (threshold, numbers, expected) => {
    expect(acknowledgedAtOnce(numbers, [0, 100, 25_000, threshold])).toEqual(expected);
  });

  it('reports gaps before it would have to forget them', () => {
    const everyOther = range(100).map((number) => 2 * number);
    expect(acknowledgedAtOnce(everyOther, [0, 1000, 25_000, 0])[0]).toBeLessThan(2 * 64);
  });

  it('keeps within the delay, but not for an IMMEDIATE_ACK', () => {
    const { simulation, client, server } = simulatedPair();
    simulation.runFor(200);
    const waitAfter = (payload) => {
      const [start, { acksSent }] = [simulation.now, client.stats()];
      sendRaw(server, payload);
      simulation.runUntil(() => client.stats().acksSent > acksSent);
      return simulation.now - start - simulation.down.delayMs;
    };
    expect(waitAfter(frame(ACK_FREQUENCY, 0, 10, 5000, 1))).toBeCloseTo(4, 1);
    expect(waitAfter([IMMEDIATE_ACK])).toBeCloseTo(0, 1);
  });

  it.each([999, 16_384_000])('refuses a delay of %i microseconds', (delay) => {
    const { simulation, client, server } = simulatedPair();
    const seen = watchClose(client);
    sendRaw(server, frame(ACK_FREQUENCY, 0, 1, delay, 1));
    simulation.runFor(50);
    expect(seen.error.message).toMatch(/^PROTOCOL_VIOLATION: an ACK delay/);
  });
});

it('min_ack_delay above max_ack_delay is refused', () => {
  const decode = (minAckDelay) => decodeParameters(encodeParameters({ minAckDelay }), 'client');
  expect([decode(0).minAckDelay, decode(25_000).minAckDelay]).toEqual([0, 25_000]);
  expect(() => decode(25_001)).toThrow('TRANSPORT_PARAMETER_ERROR');
});

describe('a long download', () => {
  const LINK = { mbits: 100, rtt: 40, queueMs: 40 };

  it('needs one ACK for more than twenty packets', () => {
    expect(download(LINK, 8 * MIB).packetsPerAck).toBeGreaterThan(20);
  });

  it('to a peer without the extension carries none of its frames, and still needs one for more than ten', () => {
    const { trace, frames } = recorder();
    const onConnection = (server) => (server.recovery.peerParameters.minAckDelay = -1);
    const simulation = bottleneck({ ...LINK, client: { trace }, server: { onConnection } });
    const { client } = startFlow(simulation);
    simulation.runFor(900);
    const { packetsReceived, acksSent } = client.stats();
    expect(packetsReceived / acksSent).toBeGreaterThan(10);
    expect([...frames('received', 'AckFrequency'), ...frames('received', 'ImmediateAck')]).toEqual([]);
  });
});
