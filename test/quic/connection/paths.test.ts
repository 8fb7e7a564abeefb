import { randomBytes } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { EMPTY, toHex } from '../../../src/common/bytes.ts';
import { NEW_CONNECTION_ID, PATH_RESPONSE, RETIRE_CONNECTION_ID } from '../../../src/quic/wire/frames.ts';
import { simulatedPair, Simulation } from '../../support/simulation.ts';
import { recorder, STRANGER } from '../packets.ts';
import { answerWith, frame, request, sendRaw, watchClose } from '../traffic.ts';

const SIZE = 2e6;
const idIn = (bytes) => toHex(bytes.subarray(1, 9));

function downloading(options = {}) {
  const server = { onConnection: answerWith(SIZE), ...options.server };
  const pair = simulatedPair({ link: { bitsPerSecond: 20e6, queueBytes: 50_000, ...options.link }, server });
  const response = request(pair.client);
  pair.simulation.runUntil(() => response.bytes > SIZE / 10);
  const finishes = () => {
    pair.simulation.runUntil(() => response.closed, 30_000);
    expect(response).toMatchObject({ bytes: SIZE, ended: true, error: undefined });
  };
  return { ...pair, response, finishes };
}

/** Puts the client behind a NAT that maps it to `outside`, and has forgotten every earlier mapping. */
function rebind(simulation, inside, outside) {
  simulation.up.tap = (datagram) => void (datagram.from = outside);
  simulation.down.tap = (datagram) => {
    if (datagram.to.port !== outside.port || datagram.to.address !== outside.address) return false;
    datagram.to = inside;
  };
}

function migrate({ simulation, attempt, client }, address) {
  const socket = simulation.openClientSocket(attempt.endpoint, address);
  const outcome = { socket, isDone: false, error: undefined };
  client.paths.moveTo(socket, (error) => Object.assign(outcome, { isDone: true, error }));
  return outcome;
}

describe('after NAT rebinding', () => {
  it.each([
    ['a new port', { address: '192.0.2.2', port: 7 }],
    ['a new address', { address: '198.51.100.1', port: 7 }],
  ])('to %s, the server validates the path and answers on it', (_, where) => {
    const { trace, frames } = recorder();
    const { simulation, attempt, server, finishes } = downloading({ server: { trace } });
    rebind(simulation, attempt.socket.local, { ...where, family: 'IPv4' });
    finishes();
    expect(server.remote).toMatchObject(where);
    expect(frames('received', 'PathResponse').length).toBeGreaterThan(0);
    expect(server.paths.active.isValidated).toBe(true);
  });

  it('a client with an empty connection ID is followed too', () => {
    const { trace, frames } = recorder();
    const simulation = new Simulation({ server: { trace } });
    // Our client always has an ID. This one offers no more, loses its first, and the test answers for it.
    const attempt = simulation.dial();
    const client = attempt.connection;
    client.localIds.offerSpares = () => {};
    simulation.runFor(200);
    const [server] = simulation.accepted;
    server.remoteIds.first.id = EMPTY;
    rebind(simulation, attempt.socket.local, STRANGER);
    const sent = [];
    simulation.down.tap = (datagram) => !sent.push(datagram);
    client.sendDatagram(new Uint8Array(1000));
    simulation.runFor(6);
    expect(server.paths.active.isValidated).toBe(false);
    sendRaw(client, [PATH_RESPONSE, ...frames('sent', 'PathChallenge')[0].args[0]]);
    simulation.runFor(6);
    expect(server.paths.active.isValidated).toBe(true);

    simulation.runFor(30);
    sent.length = 0;
    server.sendDatagram(new Uint8Array(50));
    simulation.runFor(0.1);
    const [flags, number, frameHeader, tag] = [1, 1, 2, 16];
    expect(sent.map(({ to, bytes }) => [to, bytes.length])).toEqual([
      [STRANGER, flags + number + frameHeader + 50 + tag],
    ]);
  });

  it('a copied packet from a false address gets at most three times its size, and the download goes on', () => {
    const { simulation, attempt, server, finishes } = downloading();
    let [copied, sentThere] = [0, 0];
    simulation.up.tap = (datagram) => {
      if (copied > 0) return;
      copied = datagram.bytes.length;
      simulation.inject({ ...datagram, from: STRANGER }, simulation.now + 4.999);
    };
    simulation.down.tap = ({ to, bytes }) => void (to.port === STRANGER.port && (sentThere += bytes.length));
    finishes();
    expect(sentThere).toBeGreaterThan(0);
    expect(sentThere).toBeLessThanOrEqual(3 * copied);
    expect(server.remote).toEqual(attempt.socket.local);
  });
});

describe('a client that migrates', () => {
  it('goes on from its new address, with IDs that the old path never saw in either direction', () => {
    const pair = downloading();
    const ids = { old: new Set(), new: new Set() };
    const note = (address, bytes) => void ids[address === '198.51.100.1' ? 'new' : 'old'].add(idIn(bytes));
    pair.simulation.up.tap = ({ from, bytes }) => note(from.address, bytes);
    pair.simulation.down.tap = ({ to, bytes }) => note(to.address, bytes);
    pair.simulation.runFor(50);
    const outcome = migrate(pair, '198.51.100.1');
    pair.finishes();
    expect(outcome).toMatchObject({ isDone: true, error: undefined });
    expect(pair.server.remote.address).toBe('198.51.100.1');
    expect(ids.new.size).toBe(2);
    expect([...ids.new].filter((id) => ids.old.has(id))).toEqual([]);
  });

  it('never runs out of connection IDs, under loss', () => {
    const pair = simulatedPair({ server: { onConnection: answerWith(1000) } });
    pair.simulation.setLinks({ loss: 0.1 });
    for (let count = 1; count <= 30; count++) {
      const outcome = migrate(pair, `198.51.100.${count}`);
      const response = request(pair.client);
      pair.simulation.runUntil(() => outcome.isDone && response.closed);
      expect([outcome.error, response.bytes]).toEqual([undefined, 1000]);
    }
  });

  it('returns to the old path if the new one is dead', () => {
    const pair = downloading();
    pair.simulation.up.tap = ({ from }) => from.address !== '198.51.100.1';
    const outcome = migrate(pair, '198.51.100.1');
    pair.finishes();
    expect(outcome.error.code).toBe('ERR_QUIC_MIGRATION');
    expect(pair.client.socket).toBe(pair.attempt.socket);
  });

  it.each(['up', 'down'])(
    'uses no ID on two paths, in either direction, when new paths are dead going %s',
    (way) => {
      const pair = downloading();
      const addressesById = new Map();
      const watch = (direction, side) => (datagram) => {
        const { address } = datagram[side];
        const id = idIn(datagram.bytes);
        addressesById.set(id, (addressesById.get(id) ?? new Set()).add(address));
        return direction !== way || address === '192.0.2.2';
      };
      pair.simulation.up.tap = watch('up', 'from');
      pair.simulation.down.tap = watch('down', 'to');
      for (let count = 1; count <= 6; count++) {
        const outcome = migrate(pair, `198.51.100.${count}`);
        pair.simulation.runUntil(() => outcome.isDone);
        expect(outcome.error.code).toBe('ERR_QUIC_MIGRATION');
      }
      pair.finishes();
      expect(addressesById.size).toBeGreaterThanOrEqual(8);
      expect([...addressesById.values()].filter(({ size }) => size > 1)).toEqual([]);
    },
  );

  it('is told when the connection closes first', () => {
    const pair = downloading();
    const outcome = migrate(pair, '198.51.100.1');
    expect(migrate(pair, '198.51.100.2').error.message).toMatch(/under way/);
    pair.client.close();
    expect(outcome.error.code).toBe('ERR_QUIC_CLOSED');
  });
});

it('connection IDs that the peer asks to retire are given up at once', () => {
  const { trace, frames } = recorder();
  const { simulation, client, server } = simulatedPair({ client: { trace } });
  simulation.runFor(100);
  const id = randomBytes(8);
  const used = new Set();
  simulation.up.tap = ({ bytes }) => !used.add(idIn(bytes));
  sendRaw(server, [...frame(NEW_CONNECTION_ID, 4, 4), 8, ...id, ...randomBytes(16)]);
  simulation.runFor(6);
  expect(
    frames('sent', 'RetireConnectionId')
      .map(({ args }) => args[0])
      .sort(),
  ).toEqual([0, 1, 2, 3]);
  expect([...used, client.closed]).toEqual([toHex(id), false]);
});

it('retiring an ID that has been made but not yet sent is a violation', () => {
  const { simulation, client, server } = simulatedPair();
  simulation.runFor(100);
  const seen = watchClose(server);
  sendRaw(client, [...frame(RETIRE_CONNECTION_ID, 1), ...frame(RETIRE_CONNECTION_ID, 4)]);
  simulation.runFor(6);
  expect(seen.error.message).toBe('PROTOCOL_VIOLATION: connection ID 4 cannot be retired');
});

it.each([
  ['a short header', [0x40]],
  ['a long header of version 1', [0xe0, 0, 0, 0, 1, 8]],
  ['a long header that is cut off', [0xc0, 0, 0, 0, 1, 200]],
  ['a long header of another version', [0xc0, 1, 2, 3, 4, 0, 0]],
])('a stateless reset is recognised under %s', (_, header) => {
  const { simulation, attempt, server } = simulatedPair();
  simulation.runFor(100);
  const deliver = (token) => {
    const bytes = Buffer.concat([Buffer.from(header), randomBytes(30), token]);
    simulation.inject({ bytes, from: simulation.serverSocket.local, to: attempt.socket.local });
    simulation.runFor(1);
  };
  deliver(randomBytes(16));
  expect(attempt.closed).toBe(false);
  deliver(server.idTable.resetTokenFor(server.localIds.first.id));
  expect(attempt.error.code).toBe('ERR_QUIC_STATELESS_RESET');
});
