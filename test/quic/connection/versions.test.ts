import { afterEach, describe, expect, it, vi } from 'vitest';
import { VERSION_1 as V1, VERSION_2 as V2 } from '../../../src/crypto/keys.ts';
import { Versions } from '../../../src/quic/connection/versions.ts';
import { retry, versionNegotiation } from '../../../src/quic/endpoint/stateless-packets.ts';
import { TransportCode } from '../../../src/quic/errors.ts';
import { transportSettings } from '../../../src/quic/options.ts';
import { LongType, parseLongHeader, writeVersions } from '../../../src/quic/wire/header.ts';
import { SERVER_ADDRESS, Simulation } from '../../support/simulation.ts';
import { capture, returning, ROUND_TRIP } from '../early/returning.ts';
import { cryptoFrame, hex, openInitial, sealInitial } from '../packets.ts';
import { answerWith, request } from '../traffic.ts';

const { VERSION_NEGOTIATION_ERROR, TRANSPORT_PARAMETER_ERROR } = TransportCode;
const PING = [1];

afterEach(() => vi.restoreAllMocks());

const between = (client, server, more = {}) =>
  new Simulation({
    ...more,
    link: { delayMs: ROUND_TRIP / 2, ...more.link },
    client: { quicVersions: client, ...more.client },
    server: { quicVersions: server, onConnection: answerWith(20_000), ...more.server },
  });

function longHeaders(datagrams) {
  return datagrams.flatMap(({ bytes }) => {
    const headers = [];
    for (let at = 0; bytes[at] & 0x80; at = headers.at(-1).end)
      headers.push(parseLongHeader(bytes, at, bytes.length));
    return headers;
  });
}

/** The versions that the packets of one type had, in order, without repeats. */
const versionsOf = (datagrams, type) => [
  ...new Set(
    longHeaders(datagrams)
      .filter((header) => header.type === type)
      .map(({ version }) => version),
  ),
];

function expectAnswer(simulation, response) {
  simulation.runUntil(() => response.closed);
  expect(response).toMatchObject({ bytes: 20_000, ended: true });
}

function outcome(simulation, attempt) {
  simulation.runUntil(() => attempt.established || attempt.closed);
  return attempt.error ?? attempt.connection.quicVersion;
}

/** Dials, and gives the client what `forge` makes of its first header, before the server can answer. */
function dialAndForge(simulation, forge, dial = () => simulation.dial()) {
  const sent = capture(simulation);
  const attempt = dial();
  simulation.runFor(1);
  const inject = (bytes) => simulation.inject({ bytes, from: SERVER_ADDRESS, to: sent[0].from });
  for (const bytes of forge(longHeaders(sent)[0])) inject(bytes);
  simulation.runFor(1);
  return Object.assign(attempt, { sent, inject });
}

const serverInitial = ({ sourceId, destinationId }, fields) =>
  sealInitial({
    destinationId: sourceId,
    firstId: destinationId,
    sender: 'server',
    payload: PING,
    ...fields,
  });

const nextInformation = (bytes) =>
  vi.spyOn(Versions.prototype, 'information', 'get').mockReturnValueOnce(bytes);

describe.each([
  ['', {}, 0],
  [' through a Retry', { retry: true }, 1],
])('a handshake%s', (_, server, retries) => {
  it.each([
    [undefined, undefined, 1, [V1], 1],
    [undefined, [2, 1], 1, [V1], 1],
    [[1, 2], undefined, 1, [V1], 1],
    [[1, 2], [2, 1], 2, [V1, V2], 1],
    [undefined, [2], 2, [V1, V2], 2],
    [[1], [2, 1], 1, [V1], 1],
    [[2], undefined, 2, [V2], 1],
    [[2, 1], undefined, 2, [V2], 1],
    [[2, 1], [1, 2], 1, [V2, V1], 1],
    [[2, 1], [1], 1, [V2, V1], 2],
  ])(
    'of a client with %j and a server with %j ends in version %i',
    (ours, theirs, version, initials, trips) => {
      const simulation = between(ours, theirs, { server });
      const sent = capture(simulation);
      const attempt = simulation.dial();
      const startedAt = simulation.now;
      expect(outcome(simulation, attempt)).toBe(version);
      expect(Math.round((simulation.now - startedAt) / ROUND_TRIP)).toBe(trips + retries);

      const client = attempt.connection;
      expectAnswer(simulation, request(client));
      client.updateKeys();
      expectAnswer(simulation, request(client));
      expect(simulation.accepted).toMatchObject([{ quicVersion: version }]);
      expect(simulation.accepted[0].stats().keyUpdates).toBe(1);
      expect(versionsOf(sent, LongType.INITIAL)).toEqual(initials);
      expect(versionsOf(sent, LongType.HANDSHAKE)).toEqual(initials.slice(-1));
    },
  );
});

it('names both sides’ versions when they have none in common', () => {
  expect(() => between([1], [2]).connect()).toThrow(/does not speak QUIC version 1, only 2$/);
  expect(() => between([2], [1]).connect()).toThrow(expect.objectContaining({ code: 'ERR_QUIC_VERSION' }));
});

it.each([[[]], [[3]], [[1, 1]], [['1']], [2], [[V2]]])('refuses quicVersions: %j', (quicVersions) => {
  expect(() => transportSettings({ quicVersions })).toThrow('quicVersions must be');
});

it('refuses a client in the version that it came in', () => {
  const simulation = between([2]);
  simulation.acceptor.stopAccepting();
  expect(() => simulation.connect()).toThrow('CONNECTION_REFUSED');
});

it.each([[[2, 1]], [[2]]])('reaches a server with %j over links that lose and reorder', (theirs) => {
  const link = { loss: 0.15, reorder: 0.3, reorderMs: 30, duplicate: 0.2 };
  const patient = { handshakeTimeoutMs: 600_000, idleTimeoutMs: 600_000 };
  const simulation = between([1, 2], theirs, { link, client: patient, server: patient });
  for (let count = 0; count < 15; count++) expect(outcome(simulation, simulation.dial())).toBe(2);
});

describe('a server that switches', () => {
  it('stays after a HelloRetryRequest, which has settled the version', () => {
    const groups = { client: { groups: ['X25519', 'P-256'] }, server: { groups: ['P-256'] } };
    expect(between([1, 2], [2, 1], groups).connect().server).toMatchObject({
      quicVersion: 1,
      group: 'P-256',
    });
  });

  it('leaves a client that sends no version_information', () => {
    nextInformation(undefined);
    expect(between([1, 2], [2, 1]).connect().server.quicVersion).toBe(1);
  });

  it('acknowledges half a ClientHello in the original version, and goes on reading that version', () => {
    const alpn = ['h3', ...'abcde'].map((name, index) => (index ? name.repeat(250) : name));
    const simulation = between([1, 2], [2, 1], { client: { alpn } });
    const [sent, answers] = [[], []];
    simulation.up.tap = (datagram) => !sent.push({ ...datagram, bytes: datagram.bytes.slice() });
    simulation.down.tap = ({ bytes }) => !answers.push({ bytes: bytes.slice() });
    simulation.dial();
    simulation.runFor(1);
    const { destinationId, sourceId } = longHeaders(sent)[0];
    const ping = sealInitial({ destinationId, sourceId, payload: PING, number: 7 });
    for (const bytes of [sent[0].bytes, sent[1].bytes, ping]) {
      simulation.inject({ ...sent[0], bytes });
      simulation.runFor(1);
    }
    const [first, last] = [answers[0], answers.at(-1)].map(({ bytes }) =>
      openInitial(bytes, destinationId, 'server'),
    );
    expect(first).toMatchObject({ version: V1, frames: [{ type: 'Ack' }] });
    expect(last).toMatchObject({
      version: V2,
      frames: [
        {
          type: 'Ack',
          args: [
            [
              [7, 7],
              [0, 1],
            ],
          ],
        },
      ],
    });
  });

  it('drops Handshake packets in the original version', () => {
    const simulation = between([1, 2], [2, 1]);
    const { connection } = simulation.dial();
    const { handshake } = connection;
    const install = handshake.installSecrets.bind(handshake);
    handshake.installSecrets = (level, ...rest) => {
      install(level, ...rest);
      // The keys are right, but the header has the other version.
      if (level === 2) connection.spaces[1].keys.version = V1;
    };
    simulation.runFor(3 * ROUND_TRIP);
    expect(simulation.accepted).toEqual([]);
    expect(simulation.acceptor.stats().drops.unsupportedVersion).toBeGreaterThan(0);
  });

  it.each([
    ['another version than the packet’s', writeVersions([V2, V2, V1]), VERSION_NEGOTIATION_ERROR],
    ['a chosen version that is not offered', writeVersions([V1, V2]), TRANSPORT_PARAMETER_ERROR],
    ['version 0', writeVersions([V1, V1, 0]), TRANSPORT_PARAMETER_ERROR],
    ['a byte too many', hex('000000010000000101'), TRANSPORT_PARAMETER_ERROR],
    ['no bytes', hex(''), TRANSPORT_PARAMETER_ERROR],
  ])('closes for version_information with %s', (_, information, errorCode) => {
    nextInformation(information);
    const simulation = between([1, 2], [2, 1]);
    expect(outcome(simulation, simulation.dial())).toMatchObject({ errorCode, remote: true });
  });
});

describe('a client', () => {
  const closedHere = { errorCode: VERSION_NEGOTIATION_ERROR, remote: false };

  it.each([
    [[2, 1], 1],
    [[1, 2], 2],
  ])('with %j sees through a forged Version Negotiation', (ours, forged) => {
    const simulation = between(ours);
    const attempt = dialAndForge(simulation, (first) => [
      versionNegotiation(first, [forged === 1 ? V1 : V2]),
    ]);
    expect(outcome(simulation, attempt)).toMatchObject(closedHere);
  });

  it('follows only one Version Negotiation', () => {
    const simulation = between([2, 1], [1]);
    const attempt = dialAndForge(simulation, (first) => [versionNegotiation(first, [V1])]);
    for (const offered of [[V2], [7]])
      attempt.inject(versionNegotiation(longHeaders(attempt.sent).at(-1), offered));
    expect(outcome(simulation, attempt)).toBe(1);
  });

  it.each([
    ['nothing, in version 1', [2, 1], [1], undefined, 1],
    ['nothing, in version 2', [2], [2], undefined, 2],
    ['no versions of its own', [1], [1], [V1], 1],
    ['nothing, after a Version Negotiation to 2', [1, 2], [2], undefined, closedHere],
    ['no versions of its own, after a Version Negotiation', [2, 1], [1], [V1], closedHere],
    ['nothing, after a switch', [1, 2], [2, 1], undefined, closedHere],
    ['the original version, after a switch', [1, 2], [2, 1], [V1, V1, V2], closedHere],
    ['a version that was not offered', [1], [1], [V2, V2], closedHere],
  ])('judges a server that says %s', (_, ours, theirs, information, expected) => {
    const simulation = between(ours, theirs);
    const attempt = simulation.dial();
    simulation.runUntil(
      () => attempt.connection.handshake.versions.chosen === simulation.serverSettings.quicVersions.at(-1),
    );
    nextInformation(information && writeVersions(information));
    expect(outcome(simulation, attempt)).toEqual(
      typeof expected === 'number' ? expected : expect.objectContaining(expected),
    );
  });

  it('is not moved unless its options list the versions', () => {
    const attempt = dialAndForge(between(), (first) => [serverInitial(first, { version: V2 })]);
    expect(attempt.connection.stats().drops).toEqual({ unsupportedVersion: 1 });
  });

  it('ignores a Retry in another version', () => {
    const simulation = between();
    const attempt = dialAndForge(simulation, (first) => [
      retry({ ...first, version: V2 }, hex('01'), hex('02')),
    ]);
    expect(outcome(simulation, attempt)).toBe(1);
    expect(attempt.connection.stats().drops).toEqual({ unexpectedRetry: 1 });
  });

  it.each([
    ['an authentic packet', [1, 2], (first) => [serverInitial(first, { version: V2 })], 2],
    [
      'one after a packet with no CRYPTO frame',
      [1, 2],
      (first) => [serverInitial(first), serverInitial(first, { version: V2, number: 1 })],
      2,
    ],
    [
      'one after a CRYPTO frame',
      [1, 2],
      (first) => [
        serverInitial(first, { payload: cryptoFrame(9, [0]) }),
        serverInitial(first, { version: V2, number: 1 }),
      ],
      1,
    ],
    ['a damaged packet', [1, 2], (first) => [serverInitial(first, { version: V2 }).fill(0, 100)], 1],
    ['a version that it did not offer', [1], (first) => [serverInitial(first, { version: V2 })], 1],
    [
      'a switch back',
      [1, 2],
      (first) => [serverInitial(first, { version: V2 }), serverInitial(first, { number: 1 })],
      2,
    ],
  ])('decides whether to switch for %s', (_, ours, forge, version) => {
    expect(dialAndForge(between(ours), forge).connection.quicVersion).toBe(version);
  });
});

describe('a session', () => {
  const visit = (theirs, more) =>
    returning({
      ...more,
      client: { quicVersions: [1, 2] },
      server: { quicVersions: theirs, onConnection: answerWith(20_000), ...more?.server },
    });

  it('belongs to the negotiated version, in which the next connection starts, with its token and early data', () => {
    const { simulation, comeBack } = visit([2, 1], { server: { retry: true } });
    const sent = capture(simulation);
    const { connection } = comeBack();
    expectAnswer(simulation, request(connection));
    expect(connection).toMatchObject({ quicVersion: 2, resumed: true, earlyData: 'accepted' });
    expect([versionsOf(sent, LongType.INITIAL), versionsOf(sent, LongType.ZERO_RTT)]).toEqual([[V2], [V2]]);
    expect(simulation.acceptor.stats().retries).toBe(1);
  });

  it.each([false, true])(
    'sends early data in its own version while the server switches (Retry: %s)',
    (retry) => {
      const { simulation, comeBack } = visit([2, 1], {
        firstVisit: { quicVersions: [1] },
        server: { retry },
      });
      // From here, the token proves nothing.
      simulation.clientAddress = '192.0.2.3';
      const sent = capture(simulation);
      const { connection } = comeBack();
      expectAnswer(simulation, request(connection));
      expect(connection).toMatchObject({ quicVersion: 2, resumed: true, earlyData: 'accepted' });
      expect(versionsOf(sent, LongType.ZERO_RTT)).toEqual([V1]);
      expect(simulation.acceptor.stats()).toMatchObject({ retries: retry ? 2 : 0 });
      expect(simulation.acceptor.stats().drops.unsupportedVersion).toBeUndefined();
      expect(comeBack().connection.quicVersion).toBe(2);
    },
  );

  describe.each([
    [1, 2],
    [2, 1],
  ])('of version %i', (own, other) => {
    const firstVisit = { quicVersions: [own] };

    it('is not offered in the other, and nor is its token', () => {
      const { simulation, comeBack } = visit(undefined, { firstVisit });
      const sent = capture(simulation);
      const attempt = comeBack({ quicVersions: [other] });
      expect(outcome(simulation, attempt)).toBe(other);
      expect(attempt.connection).toMatchObject({ resumed: false, earlyData: 'none' });
      expect(longHeaders(sent)[0].token).toHaveLength(0);
    });

    it('is not accepted in the other, and nor is its token', () => {
      const { simulation, comeBack } = visit(undefined, { firstVisit, server: { retry: true } });
      vi.spyOn(Versions.prototype, 'startIn').mockReturnValue(true);
      const { connection } = comeBack({ quicVersions: [other] });
      expectAnswer(simulation, request(connection));
      expect(connection).toMatchObject({ quicVersion: other, resumed: false, earlyData: 'rejected' });
      expect(simulation.acceptor.stats().retries).toBe(2);
    });

    it('is given up after a Version Negotiation, and its early data is sent again', () => {
      const { simulation, comeBack } = visit(undefined, { firstVisit });
      simulation.startServer({ quicVersions: [other], onConnection: answerWith(20_000) });
      const sent = capture(simulation);
      const { connection } = comeBack();
      expectAnswer(simulation, request(connection));
      expect(connection).toMatchObject({ quicVersion: other, resumed: false, earlyData: 'rejected' });
      expect(versionsOf(sent, LongType.ZERO_RTT)).toHaveLength(1);
      expect(longHeaders(sent).findLast(({ type }) => type === LongType.INITIAL).token).toHaveLength(0);
    });
  });

  it('does not send its early data again after a forged Version Negotiation', () => {
    const { simulation, comeBack } = visit();
    const attempt = dialAndForge(
      simulation,
      (first) => [versionNegotiation(first, [V2])],
      () => {
        const early = comeBack();
        request(early.connection);
        return early;
      },
    );
    expect(outcome(simulation, attempt)).toMatchObject({ errorCode: VERSION_NEGOTIATION_ERROR });
    expect(versionsOf(attempt.sent, LongType.ZERO_RTT)).toEqual([V1]);
    simulation.runFor(3 * ROUND_TRIP);
    expect(simulation.accepted.map(({ quicVersion }) => quicVersion)).not.toContain(2);
  });

  it('sends an early datagram once after a Version Negotiation and a Retry', () => {
    const { simulation, comeBack } = visit();
    const received = [];
    const onConnection = (connection) => (connection.onDatagram = ([byte]) => received.push(byte));
    simulation.startServer({ quicVersions: [2], retry: true, onConnection });
    comeBack().connection.sendDatagram(Uint8Array.of(7));
    simulation.runFor(10 * ROUND_TRIP);
    expect(received).toEqual([7]);
  });

  it('keeps its early data from another protocol after a Version Negotiation', () => {
    const { simulation, comeBack } = visit();
    simulation.startServer({ quicVersions: [2], alpn: ['other'] });
    expect(outcome(simulation, comeBack({ alpn: ['h3', 'other'] })).code).toBe('ERR_QUIC_EARLY_DATA');
  });
});
