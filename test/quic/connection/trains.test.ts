import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { toHex } from '../../../src/common/bytes.ts';
import { CE, ECT_0 } from '../../../src/common/ecn.ts';
import { selectProvider } from '../../../src/crypto/providers.ts';
import { IncomingTrain } from '../../../src/quic/connection/trains.ts';
import { PacketDraft } from '../../../src/quic/connection/packet-draft.ts';
import { PacketKeys } from '../../../src/quic/connection/packet-keys.ts';
import { SendHalf } from '../../../src/quic/streams/send-half.ts';
import { SendScheduler } from '../../../src/quic/streams/send-scheduler.ts';
import { MAX_OUTSTANDING_PACKETS } from '../../../src/quic/wire/limits.ts';
import { ReusableBatch } from '../../../src/socket/base.ts';
import { APPLICATION } from '../../../src/tls/session.ts';
import { simulatedPair } from '../../support/simulation.ts';
import { STRANGER } from '../packets.ts';
import { answerWith, frame, patternAt, request, watchClose } from '../traffic.ts';

const [sender, receiver] = [true, false].map((isServer) =>
  PacketKeys.initial(selectProvider(), new Uint8Array(8), isServer, 1),
);
const FIRST = 70_000;
const PEER = { ...STRANGER, port: 1 };

/** Each turns the next packet of a train into one that must not join it. */
const FLAWS = {
  'a gap in the numbers': (packet) => packet.number++,
  'a repeated number': (packet) => packet.number--,
  'a gap in the stream': (packet) => packet.offset++,
  'an overlap': (packet) => packet.offset--,
  'another stream': (packet) => (packet.id += 4),
  'a FIN': (packet) => (packet.type |= 1),
  'a frame after the data': (packet) => Object.assign(packet, { type: 0x0e, trailer: [1] }),
  'a reserved bit': (packet) => (packet.firstByte |= 0x08),
  'no fixed bit': (packet) => (packet.firstByte &= ~0x40),
  'the other key phase': (packet) => (packet.firstByte |= 0x04),
  'a congestion mark': (packet) => (packet.ecn = CE),
  'another address': (packet) => (packet.peer = STRANGER),
  'a wrong tag': (packet) => (packet.isForged = true),
};

function addPacket(batch, { firstByte, number, type, id, offset, length, trailer, peer, ecn, isForged }) {
  const header = [firstByte, ...new Uint8Array(8), number >> 8, number];
  const fields = type & 2 ? [id, offset, length] : [id, offset];
  const packet = [...header, ...frame(type, ...fields), ...patternAt(offset, length), ...trailer];
  const start = 1600 * batch.count;
  batch.bytes.set(packet, start);
  sender.write.seal(batch.bytes, start, start + header.length, start + packet.length, number);
  if (isForged) batch.bytes[start + packet.length] ^= 1;
  batch.add(start, packet.length + 16, peer, ecn);
}

/** Packets with these lengths of data, of which the one at `flawAt` has the flaw. */
function batchOf(lengths, offset, type, flawAt, flaw) {
  const batch = new ReusableBatch(new Uint8Array(1600 * lengths.length), lengths.length, true);
  for (const [index, length] of lengths.entries()) {
    const packet = {
      firstByte: 0x41,
      number: FIRST + index,
      type,
      id: 4,
      offset,
      length,
      trailer: [],
      peer: PEER,
      ecn: ECT_0,
    };
    if (index === flawAt) flaw(packet);
    addPacket(batch, packet);
    offset += length;
  }
  return batch;
}

const bytesOf = (train) => toHex(train.bytes.subarray(train.start, train.end));

describe('an incoming train', () => {
  const train = new IncomingTrain();
  const lengths = fc.array(fc.integer({ min: 1000, max: 1440 }), { minLength: 2, maxLength: 6 });
  const offset = fc.constantFrom(100, 20_000, 2 ** 30, 2 ** 40);
  const type = fc.constantFrom(0x0c, 0x0e);

  it.each(Object.entries(FLAWS))('ends before %s, whole, and leaves the batch as it was', (_, flaw) => {
    const property = fc.property(lengths, offset, type, fc.nat(), (lengths, offset, type, pick) => {
      const count = 1 + (pick % (lengths.length - 1));
      const batch = batchOf(lengths, offset, type, count, flaw);
      const before = toHex(batch.bytes);
      expect(train.open(batch, 0, batch.count, receiver, FIRST)).toBe(true);
      expect(train).toMatchObject({ count, streamId: 4, offset, ecn: ECT_0 });
      expect(bytesOf(train)).toBe(
        toHex(
          patternAt(
            offset,
            lengths.slice(0, count).reduce((a, b) => a + b),
          ),
        ),
      );
      expect(toHex(batch.bytes)).toBe(before);
    });
    fc.assert(property, { numRuns: 20 });
  });

  it('ends where the offsets get longer, and where its memory is full', () => {
    train.open(batchOf([1200, 1200, 1200], 2 ** 14 - 2000, 0x0c), 0, 3, receiver, FIRST);
    expect(bytesOf(train)).toBe(toHex(patternAt(2 ** 14 - 2000, 2400)));
    train.open(batchOf(new Array(128).fill(1400), 20_000, 0x0c), 0, 128, receiver, FIRST);
    expect(train.count).toBe(Math.floor(train.bytes.length / 1400));
    expect(bytesOf(train)).toBe(toHex(patternAt(20_000, 1400 * train.count)));
  });
});

describe('a download in trains', () => {
  const SIZE = 4 << 20;

  function download(count, during = () => {}, client = {}) {
    const pair = simulatedPair({
      client,
      link: { delayMs: 5, slot: 0.5 },
      server: { onConnection: answerWith(SIZE) },
    });
    const flows = Array.from({ length: count }, () => request(pair.client));
    const pieces = [];
    for (const { stream } of flows) {
      const { onData } = stream;
      stream.onData = (bytes, start, end) => {
        onData(bytes, start, end);
        during(pair, flows, pieces.push(end - start));
      };
    }
    pair.simulation.runUntil(() => flows.every(({ closed }) => closed));
    expect(flows).toMatchObject(flows.map(() => ({ bytes: SIZE, ended: true, error: undefined })));
    return { ...pair, pieces };
  }

  it('reaches the reader in pieces of many packets, each of which is counted', () => {
    const { simulation, client, server, pieces } = download(1);
    simulation.runFor(100);
    expect(client.stats().packetsReceived).toBe(server.stats().packetsSent);
    expect(server.stats()).toMatchObject({ packetsLost: 0, bytesRetransmitted: 0 });
    expect(server.recovery.bytesInFlight).toBe(0);
    expect(pieces.length).toBeLessThan(client.stats().packetsReceived / 5);
  });

  it('goes on through key updates from either side', () => {
    const { client, server } = download(1, (pair, _, piece) =>
      pair[piece % 2 ? 'client' : 'server'].updateKeys(),
    );
    expect(client.stats()).toMatchObject({ drops: {}, keyUpdates: server.stats().keyUpdates });
    expect(client.stats().keyUpdates).toBeGreaterThan(0);
  });

  it('lets no stream get more than a few turns ahead of another', () => {
    let lead = 0;
    const watch = (_, flows) => {
      const bytes = flows.map((flow) => flow.bytes);
      lead = Math.max(lead, Math.max(...bytes) - Math.min(...bytes));
    };
    // A stream that waits for credit gives up its turns.
    download(3, watch, { streamWindow: SIZE });
    expect(lead).toBeLessThan(3 * 16 * 1472);
  });
});

describe('trains on a path that loses, repeats, corrupts, reorders and marks', () => {
  const SIZE = 1 << 20;
  const faults = { loss: 0.005, duplicate: 0.01, corrupt: 0.005, reorder: 0.01, reorderMs: 3 };
  const queue = { bitsPerSecond: 2e8, queueBytes: 300_000, signals: (wait) => wait > 6 };

  it.each([1, 2, 3, 4])(
    'survive pauses, key updates and a move, and leave nothing in flight (seed %i)',
    (seed) => {
      const { simulation, client, server, attempt } = simulatedPair({
        seed,
        // Arrivals come in batches, without which there are no incoming trains.
        link: { delayMs: 5, slot: 1, ...faults, ...queue },
        server: { onConnection: answerWith(SIZE), congestion: seed % 2 ? 'bbr' : 'cubic' },
      });
      const flows = [request(client, SIZE), request(client), request(client)];
      const pick = (choices) => choices[Math.floor(simulation.random() * choices.length)];
      for (let step = 0; step < 20; step++) {
        const { stream } = pick(flows);
        stream.pause();
        pick([client, server]).updateKeys();
        if (step === 8)
          client.paths.moveTo(simulation.openClientSocket(attempt.endpoint, '192.0.2.3'), () => {});
        simulation.runFor(10);
        stream.resume();
      }
      simulation.runUntil(() => flows.every(({ closed }) => closed));
      simulation.runFor(2000);
      expect(flows).toMatchObject(flows.map(() => ({ bytes: SIZE, ended: true, error: undefined })));
      for (const { recovery, streams } of [client, server]) {
        expect(recovery.bytesInFlight + streams.scheduler.unacknowledged).toBe(0);
      }
    },
  );
});

describe('an outgoing train', () => {
  it('uses no nonce twice when the record of sent packets fills (RFC 9001 §5.3), and tells the peer', () => {
    const { simulation, client, server } = simulatedPair({ link: { delayMs: 5 } });
    let stream;
    server.onStream = (opened) => (stream = opened).write(new Uint8Array(1 << 20));
    client.openStream().end();
    simulation.runFor(500);
    const { sent, keys } = server.spaces[APPLICATION];
    const [seen, told] = [watchClose(server), watchClose(client)];
    stream.write(patternAt(0, 20_000));
    simulation.runFor(4);
    // As if the peer drew ACK after ACK from us, and acknowledged nothing.
    const bareAck = { flags: 0, streamOffset: 0, streamLength: 0 };
    while (sent.next - sent.oldest < MAX_OUTSTANDING_PACKETS - 5) sent.push(bareAck, 0, undefined, 0);

    const seal = vi.spyOn(keys.write, 'seal');
    stream.write(patternAt(20_000, 60_000));
    simulation.runFor(1);
    expect(seen.error.message).toMatch('went unacknowledged');
    simulation.runFor(10);
    const numbers = seal.mock.calls.map((call) => call[4]);
    expect(numbers).toEqual([...new Set(numbers)]);
    expect(told.error.message).toMatch(/PROTOCOL_VIOLATION.*went unacknowledged/);
  });

  it("reports DATA_BLOCKED when it takes the last of the connection's credit (RFC 9000 §4.1)", () => {
    const control = { send: vi.fn(), wake() {} };
    const scheduler = new SendScheduler(control);
    const half = new SendHalf({ id: 0, isAdmitted: true }, { control, scheduler }, Infinity);
    const packet = new PacketDraft();
    packet.begin(new Uint8Array(1200), 0, 1, 1200, 0, 1);
    half.write(patternAt(0, 60_000));
    scheduler.raiseLimit(2000);
    scheduler.fill(packet);
    scheduler.raiseLimit(half.newOffset + 3000);
    scheduler.onFramesSent(2, 1000);
    expect(control.send).not.toHaveBeenCalled();
    scheduler.onFramesSent(1, 1000);
    expect(control.send).toHaveBeenCalledOnce();
  });
});
