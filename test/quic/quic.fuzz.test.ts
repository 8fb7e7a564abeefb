import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { QuicError, TransportCode } from '../../src/quic/errors.ts';
import { TlsError } from '../../src/tls/session.ts';
import { parseLongHeader } from '../../src/quic/wire/header.ts';
import { decodeParameters } from '../../src/quic/wire/transport-parameters.ts';
import { FUZZ_SCALE, SEED } from '../support/seed.ts';
import { seededRandom } from '../../src/common/random.ts';
import { Simulation } from '../support/simulation.ts';
import {
  cryptoBytes,
  cryptoFrame,
  exchangeAsStranger,
  framesOf,
  openInitial,
  sealInitial,
} from './packets.ts';
import { answerWith, frame, request, send, sendRaw, watchClose } from './traffic.ts';

const MANY = { numRuns: 5000 * FUZZ_SCALE };
/** Small values make lengths and types that lead somewhere. */
const byte = fc.oneof(fc.nat(3), fc.nat(0x31), fc.nat(255));
const bytes = fc.array(byte, { maxLength: 80, size: 'max' }).map((array) => Uint8Array.from(array));

/** A TypeError or RangeError would close the connection too, but as our fault and not the peer's. */
function expectPeersFault(error) {
  if (error === undefined || error instanceof TlsError) return;
  expect(error).toBeInstanceOf(QuicError);
  if (error.code === 'ERR_QUIC_TRANSPORT' && !error.remote)
    expect(error.errorCode).not.toBe(TransportCode.INTERNAL_ERROR);
}

function outcomeOf(parse) {
  try {
    return parse();
  } catch (error) {
    expectPeersFault(error);
    return error.message;
  }
}

function mutate(original, random) {
  const mutant = Uint8Array.from(original);
  for (let edits = 1 + Math.floor(random() * 3); edits > 0; edits--) {
    const at = Math.floor(random() ** 2 * mutant.length);
    mutant[at] = random() < 0.5 ? mutant[at] + (random() < 0.5 ? 1 : -1) : random() * 256;
  }
  return random() < 0.2 ? mutant.subarray(0, Math.floor(random() * mutant.length)) : mutant;
}

describe('on arbitrary bytes', () => {
  it('the long header parser never throws, and reads nothing past the end', () => {
    fc.assert(
      fc.property(fc.nat(255), fc.nat(1), bytes, (first, version, rest) => {
        const packet = Uint8Array.of(first, 0, 0, 0, version, ...rest);
        const header = parseLongHeader(packet, 0, packet.length);
        expect(parseLongHeader(Uint8Array.of(...packet, 1, 1, 1, 1), 0, packet.length)).toEqual(header);
        if (header) expect(header.numberAt <= header.end && header.end <= packet.length).toBe(true);
      }),
      MANY,
    );
  });

  it('the frame parser gives whole numbers, or a transport error', () => {
    fc.assert(
      fc.property(bytes, fc.boolean(), (payload, isOneRtt) => {
        const frames = outcomeOf(() => framesOf(payload, isOneRtt));
        if (typeof frames === 'string') return;
        const numbers = frames
          .flatMap(({ args }) => args.flat(2))
          .filter((value) => typeof value === 'number');
        expect(numbers.filter((value) => !Number.isInteger(value) || value < 0)).toEqual([]);
      }),
      MANY,
    );
  });

  it('the transport parameter parser gives parameters, or a transport error', () => {
    fc.assert(
      fc.property(bytes, fc.constantFrom('client', 'server'), (encoded, sender) => {
        const outcome = outcomeOf(() => decodeParameters(encoded, sender));
        if (typeof outcome === 'string') expect(outcome).toMatch(/^TRANSPORT_PARAMETER_ERROR/);
        else expect(outcome.maxUdpPayloadSize).toBeGreaterThanOrEqual(1200);
      }),
      MANY,
    );
  });
});

describe('outside the encryption', () => {
  it('mutated copies of every datagram disturb neither handshake nor transfer', () => {
    for (let seed = SEED; seed < SEED + 20 * FUZZ_SCALE; seed++) {
      const random = seededRandom(seed);
      const simulation = new Simulation({
        seed,
        server: { onConnection: answerWith(100_000), retry: seed % 2 === 0 },
      });
      const tap = (datagram) => {
        // Just after the original: before it, a forged Retry or Version Negotiation rightly wins.
        for (let copies = 0; copies < 10; copies++) {
          simulation.inject({ ...datagram, bytes: mutate(datagram.bytes, random) }, simulation.now + 5.01);
        }
      };
      simulation.setLinks({ tap });
      const response = request(simulation.connect().client, 20_000);
      simulation.runUntil(() => response.closed);
      expect(response, `seed ${seed}`).toMatchObject({ bytes: 100_000, ended: true, error: undefined });
    }
  });
});

describe('behind the encryption', () => {
  it('a mutated ClientHello is answered or refused, and the server goes on serving', () => {
    const simulation = new Simulation({ server: { onConnection: answerWith(1000), maxHandshakes: 1e6 } });
    let first;
    simulation.up.tap = ({ bytes }) => void (first ??= bytes);
    const { client } = simulation.connect();
    client.keepAlive = true;
    const { frames, sourceId } = openInitial(
      first,
      parseLongHeader(first, 0, first.length).destinationId,
      'client',
    );
    const payload = cryptoFrame(0, cryptoBytes(frames));
    const random = seededRandom(SEED);
    for (let count = 0; count < 500 * FUZZ_SCALE; count++) {
      const destinationId = Uint8Array.from({ length: 8 }, () => random() * 256);
      exchangeAsStranger(simulation, [
        sealInitial({ destinationId, sourceId, payload: mutate(payload, random) }),
      ]);
      simulation.runFor(20);
    }
    simulation.handshakeErrors.forEach(expectPeersFault);
    expect(new Set(simulation.handshakeErrors.map(({ message }) => message)).size).toBeGreaterThan(10);
    const response = request(client);
    simulation.runUntil(() => response.closed);
    expect(response.bytes).toBe(1000);
  });

  const small = fc.oneof({ weight: 8, arbitrary: fc.nat(12) }, fc.nat(3000), fc.maxSafeNat());
  const filler = (length) => fc.array(fc.nat(3), { minLength: length, maxLength: length });
  const plain = (types, count) =>
    fc.tuple(fc.constantFrom(...types), ...new Array(count).fill(small)).map((fields) => frame(...fields));
  const joined = (...parts) => fc.tuple(...parts).map((each) => each.flat());
  const counted = fc.array(byte, { maxLength: 20 }).map((content) => [content.length, ...content]);
  const anyFrame = fc.oneof(
    { weight: 6, arbitrary: joined(plain([0x0e, 0x0e, 0x0f], 2), counted) },
    plain([0x10, 0x12, 0x13, 0x14, 0x16, 0x17, 0x19], 1),
    plain([0x05, 0x11, 0x15], 2),
    plain([0x04], 3),
    fc.tuple(small, small).map(([largest, delay]) => frame(0x02, largest, delay, 0, 0)),
    joined(plain([0x06], 1), counted),
    joined(plain([0x07, 0x31], 0), counted),
    joined(plain([0x1a, 0x1b], 0), filler(8)),
    joined(plain([0x18], 2), counted, filler(16)),
    fc.array(byte, { minLength: 1, maxLength: 10 }),
  );

  it.each(['client', 'server'])('any frames from a %s end at most that connection, as its fault', (side) => {
    const simulation = new Simulation({ server: { onConnection: answerWith(100) } });
    const bystander = simulation.connect().client;
    bystander.keepAlive = true;
    const outcomes = new Set();
    fc.assert(
      fc.property(fc.array(anyFrame, { minLength: 1, maxLength: 8 }), (frames) => {
        const { client, server } = simulation.connect();
        const [sender, victim] = side === 'client' ? [client, server] : [server, client];
        sender.onStream = () => {};
        victim.onStream = (stream) => stream.bidirectional && send(stream, 3000);
        for (const unidirectional of [true, false, false]) send(victim.openStream({ unidirectional }), 3000);
        const end = watchClose(victim);
        simulation.runFor(30);
        // The sender would rightly close on answers to frames that it does not know it sent.
        simulation[side === 'client' ? 'down' : 'up'].tap = ({ from, to }) =>
          [from.port, to.port].includes(bystander.socket.local.port);
        for (const payload of frames) {
          sendRaw(sender, payload);
          simulation.runFor(1);
        }
        simulation.runFor(100);
        simulation.setLinks({ tap: undefined });
        expectPeersFault(end.error);
        outcomes.add(end.error?.errorCode);
        for (const connection of [client, server]) connection.close();
      }),
      { numRuns: 300 * FUZZ_SCALE },
    );
    expect(outcomes).toContain(undefined);
    expect(outcomes.size).toBeGreaterThan(5);
    const response = request(bystander);
    simulation.runUntil(() => response.closed);
    expect(response.bytes).toBe(100);
  });
});
