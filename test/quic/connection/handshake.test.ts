import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { TransportCode } from '../../../src/quic/errors.ts';
import { MAX_CRYPTO_BUFFER, STATELESS_REPLIES_PER_SECOND } from '../../../src/quic/wire/limits.ts';
import { parseLongHeader } from '../../../src/quic/wire/header.ts';
import { makeLargeChain } from '../../support/certificates.ts';
import { describeWithCorpus } from '../../support/requirements.ts';
import { SERVER_ADDRESS, simulatedPair, Simulation } from '../../support/simulation.ts';
import {
  cryptoBytes,
  cryptoFrame,
  exchangeAsStranger,
  hex,
  isInitial,
  isRetry,
  openInitial,
  sealInitial,
  STRANGER,
} from '../packets.ts';
import { answerWith, request } from '../traffic.ts';

const SERVER_HELLO = 2;
const FIRST_ID = hex('0102030405060708');
const headerOf = (bytes) => parseLongHeader(bytes, 0, bytes.length);
const closeCodeOf = (reply, firstId) =>
  openInitial(reply, firstId, 'server').frames.find(({ type }) => type === 'Close')?.args[1];

/** Our own client's first flight, taken off the wire before any server sees it. */
function captureHello() {
  const simulation = new Simulation();
  const sent = [];
  simulation.up.tap = ({ bytes }) => !sent.push(bytes);
  simulation.dial();
  simulation.runFor(1);
  const { destinationId, sourceId } = headerOf(sent[0]);
  return {
    destinationId,
    sourceId,
    hello: cryptoBytes(openInitial(sent[0], destinationId, 'client').frames),
  };
}

const { hello, ...helloIds } = captureHello();
const initialWith = (fields) => sealInitial({ ...helloIds, payload: cryptoFrame(0, hello), ...fields });

function expectServerHello(simulation, replies, firstId) {
  const frames = replies.filter(isInitial).flatMap((reply) => openInitial(reply, firstId, 'server').frames);
  expect(simulation.handshakeErrors).toEqual([]);
  expect(cryptoBytes(frames)[0]).toBe(SERVER_HELLO);
  expect(simulation.acceptor.open.size).toBe(1);
  const [connection] = simulation.acceptor.open;
  expect(connection.alpn).toBe('h3');
  // A HelloRetryRequest is a ServerHello too, but brings no keys.
  expect(connection.spaces[1].keys).toBeDefined();
}

describe('a handshake', () => {
  it('that is never finished makes no streams, from its first packet to its timeout', () => {
    const simulation = new Simulation();
    exchangeAsStranger(simulation, [initialWith({})]);
    const [halfOpen] = simulation.acceptor.open;
    simulation.runFor(11_000);
    expect([halfOpen.alpn, halfOpen.closed, halfOpen.streamsIfAny]).toEqual(['h3', true, undefined]);
    expect(simulation.connect().server.streamsIfAny).toBeDefined();
  });

  it.each(['TLS_AES_128_GCM_SHA256', 'TLS_AES_256_GCM_SHA384', 'TLS_CHACHA20_POLY1305_SHA256'])(
    'with %s takes one round trip, and then carries data between different providers',
    (suite) => {
      const simulation = new Simulation({ server: { crypto: 'noble', onConnection: answerWith(20_000) } });
      const start = simulation.now;
      const attempt = simulation.dial({ cipherSuites: [suite] });
      simulation.runUntil(() => attempt.established);
      expect(simulation.now - start).toBeCloseTo(10, 1);
      const response = request(attempt.connection);
      simulation.runUntil(() => response.closed);
      expect(response).toMatchObject({ bytes: 20_000, ended: true });
      expect(simulation.accepted[0]).toMatchObject({
        cipherSuite: suite,
        alpn: 'h3',
        serverName: 'localhost',
      });
    },
  );

  it('takes one more round trip when the server must ask for another key share', () => {
    const simulation = new Simulation({ server: { groups: ['P-256'] } });
    const start = simulation.now;
    const attempt = simulation.dial();
    simulation.runUntil(() => attempt.established);
    expect(simulation.now - start).toBeCloseTo(20, 1);
  });

  it('resumes from the ticket of an earlier connection', () => {
    let session;
    const { simulation, client } = simulatedPair({ client: { onSession: (saved) => (session = saved) } });
    simulation.runUntil(() => session);
    const again = simulation.connect({ session });
    expect([client.resumed, again.client.resumed, again.server.resumed]).toEqual([false, true, true]);
  });

  it.each([
    ['no certificate', async () => ({})],
    ['a certificate of several datagrams', makeLargeChain],
  ])('completes at the server, when a client with %s closes at once', async (_, makeIdentity) => {
    const { cert, key, ca } = await makeIdentity();
    const closes = [];
    const onConnection = (connection) => (connection.onClose = (error) => closes.push(error));
    const simulation = new Simulation({
      server: { onConnection, ...(ca && { requestCert: true, rejectUnauthorized: false, ca }) },
    });
    simulation.dial({ cert, key, onConnection: (connection) => connection.close(7, 'enough') });
    simulation.runFor(100);
    expect(simulation.acceptor.stats()).toMatchObject({ accepted: 1, handshakesFailed: 0 });
    expect(closes).toMatchObject([{ code: 'ERR_QUIC_APPLICATION', errorCode: 7 }]);
  });

  describe('whose last flight leaves no room for the close', () => {
    async function closeAtOnce(tap) {
      const { cert, key, ca } = await makeLargeChain();
      const simulation = new Simulation({ server: { requestCert: true, rejectUnauthorized: false, ca } });
      const onConnection = (connection) => {
        simulation.up.tap = (datagram) => tap(datagram, simulation.up);
        connection.close(7);
      };
      simulation.dial({ cert, key, onConnection });
      simulation.runFor(100);
      return simulation.acceptor.stats();
    }

    it('completes though each datagram overtakes the one before', async () => {
      const counters = await closeAtOnce((_, link) => void (link.delayMs *= 0.99));
      expect(counters).toMatchObject({ accepted: 1, handshakesFailed: 0 });
    });

    it('sends no Initial after it, even to repeat the close (RFC 9001 §4.9.1)', async () => {
      const sent = [];
      const counters = await closeAtOnce(({ bytes }) => sent.push(isInitial(bytes)) !== 2);
      expect(counters).toMatchObject({ accepted: 0, handshakesFailed: 1 });
      expect(sent).not.toContain(true);
    });
  });

  it('fails on both sides, by name, without a common application protocol', () => {
    const simulation = new Simulation();
    expect(() => simulation.connect({ alpn: ['other'] })).toThrow(/no_application_protocol/);
    expect(simulation.handshakeErrors).toHaveLength(1);
    expect(simulation.acceptor.stats().handshakesFailed).toBe(1);
  });

  it('tells the server when the client refuses its certificate', () => {
    const simulation = new Simulation();
    expect(() => simulation.connect({ servername: 'elsewhere.example' })).toThrow(/elsewhere\.example/);
    simulation.runFor(20);
    expect(simulation.handshakeErrors).toMatchObject([
      { remote: true, message: expect.stringMatching(/TLS alert/) },
    ]);
  });

  it('times out against silence, naming the address', () => {
    const simulation = new Simulation({ link: { loss: 1 } });
    const start = simulation.now;
    expect(() => simulation.connect()).toThrow('192.0.2.1:443 did not answer within 10000 ms');
    expect(simulation.now - start).toBe(10_000);
  });

  it('pads every client datagram with an Initial, and every server one that must be acknowledged', () => {
    const checked = { client: 0, server: 0 };
    for (let seed = 0; seed < 30; seed++) {
      const simulation = new Simulation({ seed, link: { loss: 0.3 }, server: { groups: ['P-256'] } });
      const sent = [];
      simulation.up.tap = ({ bytes }) => void sent.push({ bytes, side: 'client' });
      simulation.down.tap = ({ bytes }) => void sent.push({ bytes, side: 'server' });
      simulation.dial();
      simulation.runFor(20_000);
      const firstId = headerOf(sent[0].bytes).destinationId;
      for (const { bytes, side } of sent.filter(({ bytes }) => isInitial(bytes))) {
        const { frames } = openInitial(bytes, firstId, side);
        if (side === 'server' && frames.every(({ type }) => type === 'Ack')) continue;
        expect(bytes.length).toBeGreaterThanOrEqual(1200);
        checked[side]++;
      }
    }
    expect(Math.min(checked.client, checked.server)).toBeGreaterThan(60);
  });
});

describeWithCorpus("browsers' Initials are answered", (corpus) => {
  it.each([
    [['Chrome_125_PKN1', 'Chrome_125_PKN2']],
    [['Chrome_125_PKN2', 'Chrome_125_PKN1']],
    [['Firefox_126']],
    [['Firefox_126_0-RTT']],
    [['Firefox_126', 'Firefox_126']],
  ])('%j', (names) => {
    const datagrams = names.map((name) =>
      readFileSync(join(corpus, 'quic-initials', `QUIC_IETF_${name}.bin`)),
    );
    const simulation = new Simulation();
    const replies = exchangeAsStranger(simulation, datagrams);
    expectServerHello(simulation, replies, headerOf(datagrams[0]).destinationId);
  });
});

describe('a ClientHello is read', () => {
  it('from CRYPTO frames that are shuffled, overlap, and sit among PING and PADDING in several datagrams', () => {
    const piece = fc.record({ length: fc.integer({ min: 1, max: 6 }), overlap: fc.nat(4), order: fc.nat() });
    fc.assert(
      fc.property(fc.array(piece, { minLength: hello.length, maxLength: hello.length }), (cuts) => {
        const pieces = [];
        for (let at = 0; at < hello.length;) {
          const { length, overlap, order } = cuts[pieces.length];
          pieces.push({
            order,
            bytes: [1, 0, 0, ...cryptoFrame(at, hello.subarray(at, at + length + overlap))],
          });
          at += length;
        }
        pieces.sort((a, b) => a.order - b.order);
        const datagrams = [];
        while (pieces.length > 0) {
          const payload = pieces.splice(0, 40).flatMap(({ bytes }) => bytes);
          datagrams.push(initialWith({ payload, number: datagrams.length }));
        }
        const simulation = new Simulation();
        expectServerHello(simulation, exchangeAsStranger(simulation, datagrams), helloIds.destinationId);
      }),
      { numRuns: 20 },
    );
  });

  it('from a datagram that is padded with zeros after its packet', () => {
    const simulation = new Simulation();
    const replies = exchangeAsStranger(simulation, [Buffer.concat([initialWith({ size: 600 })], 1250)]);
    expectServerHello(simulation, replies, helloIds.destinationId);
    expect(simulation.serverEndpoint.drops.counts).toEqual({});
  });

  it('after a forgery has used its connection ID', () => {
    const simulation = new Simulation();
    const forged = initialWith({ firstId: FIRST_ID });
    expectServerHello(
      simulation,
      exchangeAsStranger(simulation, [forged, initialWith()]),
      helloIds.destinationId,
    );
    expect(simulation.serverEndpoint.drops.counts).toEqual({ undecryptable: 1 });
  });
});

describe('a first packet', () => {
  it.each([
    ['smallInitial', initialWith({ size: 1199 })],
    ['malformed', initialWith({ destinationId: hex('01020304') })],
    ['malformed', initialWith().subarray(0, 1100)],
    ['unknownConnection', initialWith({ firstByte: 0xe3 })],
    ['tooShort', hex('40010203')],
  ])('is dropped without an answer, and counted as %s', (reason, datagram) => {
    const simulation = new Simulation();
    expect(exchangeAsStranger(simulation, [datagram])).toEqual([]);
    expect(simulation.serverEndpoint.drops.counts).toEqual({ [reason]: 1 });
    expect(simulation.acceptor.open.size).toBe(0);
  });

  it.each([
    [
      'CRYPTO_BUFFER_EXCEEDED',
      'handshake data too far ahead',
      { payload: cryptoFrame(MAX_CRYPTO_BUFFER, [1]) },
    ],
    ['PROTOCOL_VIOLATION', 'a STREAM frame', { payload: [0x08, 0, 1] }],
    ['PROTOCOL_VIOLATION', 'reserved bits', { firstByte: 0xcf }],
    ['PROTOCOL_VIOLATION', 'an ACK', { payload: [0x02, 0, 0, 0, 0] }],
    ['TRANSPORT_PARAMETER_ERROR', 'a source ID that TLS does not vouch for', { sourceId: hex('0badc0de') }],
  ])('is answered with %s for %s', (name, _, fields) => {
    const [reply] = exchangeAsStranger(new Simulation(), [initialWith(fields)]);
    expect(closeCodeOf(reply, helloIds.destinationId)).toBe(TransportCode[name]);
  });
});

describe('Retry', () => {
  function retried() {
    const simulation = new Simulation({ server: { retry: true } });
    const [retry] = exchangeAsStranger(simulation, [initialWith()]);
    const { sourceId: destinationId, token } = headerOf(retry);
    expect(isRetry(retry)).toBe(true);
    expect(simulation.acceptor.open.size).toBe(0);
    return { simulation, destinationId, token };
  }

  it('costs a client one round trip', () => {
    const simulation = new Simulation({ server: { retry: true } });
    const start = simulation.now;
    const attempt = simulation.dial();
    simulation.runUntil(() => attempt.established);
    expect(simulation.now - start).toBeCloseTo(20, 1);
    expect(simulation.acceptor.stats().retries).toBe(1);
  });

  it('admits the client that comes back with the token', () => {
    const { simulation, ...fields } = retried();
    expectServerHello(
      simulation,
      exchangeAsStranger(simulation, [initialWith(fields)]),
      fields.destinationId,
    );
  });

  it.each([
    ['from another address', { from: { ...STRANGER, address: '192.0.2.10' } }],
    ['after 10 s', { waitMs: 10_100 }],
    ['altered', { flip: 1 }],
  ])('refuses a token that comes %s', (_, { from, waitMs = 0, flip = 0 }) => {
    const { simulation, destinationId, token } = retried();
    simulation.runFor(waitMs);
    token[10] ^= flip;
    const [reply] = exchangeAsStranger(simulation, [initialWith({ destinationId, token })], from);
    expect(closeCodeOf(reply, destinationId)).toBe(TransportCode.INVALID_TOKEN);
  });

  it('is ignored by the client if its tag is wrong', () => {
    const simulation = new Simulation({ server: { retry: true } });
    simulation.down.tap = ({ bytes, index }) => void (index === 1 && (bytes[bytes.length - 1] ^= 1));
    const { client } = simulation.connect();
    expect(client.stats().drops.unexpectedRetry).toBeGreaterThan(0);
    expect(simulation.acceptor.stats().retries).toBeGreaterThan(1);
  });

  it('starts by itself at the limit of half-open handshakes, and real clients still get in', () => {
    const simulation = new Simulation({ server: { maxHandshakes: 5 } });
    const flood = Array.from({ length: 50 }, () => initialWith({ destinationId: randomBytes(8) }));
    expect(exchangeAsStranger(simulation, flood).filter(isRetry)).toHaveLength(45);
    expect(simulation.acceptor.open.size).toBe(5);
    simulation.connect();
    simulation.runFor(11_000);
    expect(simulation.acceptor.open.size).toBe(1);
    simulation.connect();
    expect(simulation.acceptor.stats().retries).toBe(46);
  });
});

describe('a server refuses connections', () => {
  it('past its limit, until one closes', () => {
    const { simulation, client } = simulatedPair({ server: { maxConnections: 1 } });
    expect(() => simulation.connect()).toThrow(/CONNECTION_REFUSED/);
    client.close();
    simulation.runFor(10);
    expect(simulation.connect().client.closed).toBe(false);
  });

  it('once it has stopped accepting, and keeps those that it has', () => {
    const { simulation, client } = simulatedPair({ server: { onConnection: answerWith(10) } });
    simulation.acceptor.stopAccepting();
    expect(() => simulation.connect()).toThrow(/CONNECTION_REFUSED/);
    const response = request(client);
    simulation.runUntil(() => response.ended);
    expect(response.bytes).toBe(10);
  });
});

describe('version negotiation', () => {
  const longId = new Uint8Array(40).fill(7);
  const unknownVersion = (size) =>
    Buffer.concat([Buffer.from([0xc0, 10, 10, 10, 10, 40, ...longId, 1, 9])], size);

  it('answers an unknown version with ours and the IDs swapped, however long they are', () => {
    const [reply] = exchangeAsStranger(new Simulation(), [unknownVersion(1200)]);
    const { numberAt, ...header } = headerOf(reply);
    expect(header).toMatchObject({ version: 0, destinationId: hex('09'), sourceId: longId });
    expect(reply.subarray(numberAt, numberAt + 4)).toEqual(hex('00000001'));
  });

  it('does not answer a small datagram, or another negotiation', () => {
    const negotiation = unknownVersion(1200).fill(0, 1, 5);
    expect(exchangeAsStranger(new Simulation(), [unknownVersion(1199), negotiation])).toEqual([]);
  });

  it('is limited in rate', () => {
    const flood = new Array(STATELESS_REPLIES_PER_SECOND + 50).fill(unknownVersion(1200));
    expect(exchangeAsStranger(new Simulation(), flood)).toHaveLength(STATELESS_REPLIES_PER_SECOND);
  });

  function offer(versions) {
    const simulation = new Simulation();
    simulation.up.tap = ({ bytes, from, index }) => {
      if (index > 0) return;
      const { sourceId, destinationId } = headerOf(bytes);
      const ids = [sourceId.length, ...sourceId, destinationId.length, ...destinationId];
      const packet = Uint8Array.of(0x80, 0, 0, 0, 0, ...ids, ...hex(versions));
      simulation.inject({ bytes: packet, from: SERVER_ADDRESS, to: from });
    };
    return simulation.connect();
  }

  it('ends a client that has no version in common, by name', () => {
    expect(() => offer('709a50c4')).toThrow('does not speak QUIC version 1 or 2, only 0x709a50c4');
    expect(() => offer('fa2a3a4a')).toThrow(/does not speak QUIC version 1 or 2$/);
  });

  it('is ignored by a client whose own version it lists', () => {
    expect(offer('6b3343cf00000001').client.stats().drops).toMatchObject({ unexpectedVersionNegotiation: 1 });
  });
});
