import { once } from 'node:events';
import { readlinkSync } from 'node:fs';
import { connect, createServer } from 'node:tls';
import { inspect } from 'node:util';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { SYSTEM } from '../../../src/common/platform.ts';
import { Keyring } from '../../../src/crypto/keyring.ts';
import { VERSION_1, VERSION_2 } from '../../../src/crypto/keys.ts';
import { serve } from '../../../src/http/index.ts';
import { shareTicketKeys } from '../../../src/http/server/tcp/server.ts';
import { RetryTokens } from '../../../src/quic/endpoint/tokens.ts';
import { resetKeys } from '../../../src/quic/fleet/reset-keys.ts';
import { Tickets } from '../../../src/tls/tickets.ts';
import { makeServerCertificate } from '../../support/certificates.ts';
import { Simulation, simulatedPair } from '../../support/simulation.ts';
import { capture, returning, ROUND_TRIP } from '../early/returning.ts';
import earlier from '../fixtures/earlier-release.json';
import { answerWith, request, watchClose } from '../traffic.ts';

const OLD = Buffer.alloc(32, 1);
const NEW = Buffer.alloc(32, 2);
const HOUR = 3_600_000;
const SECRETS = { none: undefined, old: OLD, new: NEW, 'old, new': [OLD, NEW], 'new, old': [NEW, OLD] };

vi.mock('node:fs', { spy: true });

describe.each([
  ['old', 'old', true],
  ['old', 'old, new', true],
  ['old, new', 'old', true],
  ['old, new', 'new, old', true],
  ['new, old', 'old, new', true],
  ['new, old', 'new', true],
  ['new', 'new, old', true],
  ['new, old', 'old', false],
  ['old', 'new', false],
  ['none', 'none', false],
])('from a server with [%s] to one with [%s]', (from, to, holds) => {
  it(`a ticket and an address token hold: ${holds}`, () => {
    const { simulation, comeBack } = returning({ server: { secret: SECRETS[from] } });
    simulation.startServer({ secret: SECRETS[to], earlyData: true, retry: true });
    const attempt = comeBack();
    simulation.runUntil(() => attempt.established);
    expect([attempt.connection.resumed, simulation.acceptor.stats().retries === 0]).toEqual([holds, holds]);
  });

  it(`a Retry's token holds: ${holds}`, () => {
    const simulation = new Simulation({
      link: { delayMs: 50 },
      server: { secret: SECRETS[from], retry: true },
    });
    const attempt = simulation.dial();
    simulation.runFor(75);
    expect(simulation.acceptor.stats().retries).toBeGreaterThan(0);
    simulation.startServer({ secret: SECRETS[to], retry: true });
    simulation.runUntil(() => attempt.established || attempt.closed);
    expect(attempt.established).toBe(holds);
  });
});

// The fixture was made with `OLD`, by code that had only QUIC version 1.
describe('from an earlier release', () => {
  it('a session of format 2 resumes in QUIC version 1, and its token proves the address', () => {
    const session = Buffer.from(earlier.session, 'base64');
    const simulation = new Simulation();
    simulation.platform.wallClock = () => earlier.savedAt;
    simulation.startServer({ secret: OLD, earlyData: true, retry: true });
    const { client } = simulation.connect({ session, earlyData: true, ca: undefined, insecure: true });
    expect(session[0]).toBe(2);
    // Only the server that gave a ticket takes its early data.
    expect(client).toMatchObject({ resumed: true, quicVersion: 1, earlyData: 'rejected' });
    expect(simulation.acceptor.stats().retries).toBe(0);
  });

  it("a Retry's token holds in QUIC version 1 alone", () => {
    const tokens = new RetryTokens(new Keyring(OLD).derive('token'));
    const token = Buffer.from(earlier.retryToken, 'base64');
    const client = { address: '192.0.2.2', port: 50000 };
    const holdsIn = (version) => tokens.redeem(token, client, Buffer.alloc(8, 2), 0, version) !== undefined;
    expect([VERSION_1, VERSION_2].map(holdsIn)).toEqual([true, false]);
  });
});

it('a first flight that is replayed to a server with the same secret and ID resumes, but is not processed', () => {
  let requests = 0;
  const onConnection = (connection) => (connection.onStream = () => requests++);
  const server = { secret: OLD, serverId: 1, earlyData: true, onConnection };
  const { simulation, comeBack } = returning({ server });
  const sent = capture(simulation);
  request(comeBack().connection);
  simulation.runFor(ROUND_TRIP - 1);
  const flight = [...sent];
  expect(requests).toBe(1);

  simulation.startServer(server);
  const open = vi.spyOn(Tickets.prototype, 'open');
  for (const datagram of flight) simulation.inject(datagram);
  simulation.runFor(15_000);
  expect(open.mock.results[0].value).toHaveProperty('psk');
  open.mockRestore();
  expect([requests, simulation.acceptor.stats().acceptedEarly]).toEqual([1, 0]);
});

describe('ticket keys', () => {
  const state = { psk: new Uint8Array(32), serverName: 'a', stamp: new Uint8Array(0) };

  it('change each hour, and a ticket lasts its time on a server whose clock is a little behind', () => {
    let date = 1000 * HOUR;
    const platform = { ...SYSTEM, wallClock: () => date };
    const ticket = new Tickets(86_400, OLD, platform).seal(state);
    const other = new Tickets(86_400, OLD, platform);
    const opensAt = (hours, bytes = ticket) => {
      date = (1000 + hours) * HOUR;
      return other.open(bytes) !== undefined;
    };
    expect([-0.1, 0, 1.5, 23.9, 24].map((hours) => opensAt(hours))).toEqual([true, true, true, true, false]);
    expect(opensAt(1.5, ticket.with(3, ticket[3] + 1))).toBe(false);
  });

  async function visit({ port }, session) {
    const socket = connect({ port, host: '127.0.0.1', rejectUnauthorized: false, session });
    const [fresh] = await once(socket.resume(), session ? 'secureConnect' : 'session');
    const resumed = socket.isSessionReused();
    socket.destroy();
    return { fresh, resumed };
  }

  it('over TCP are shared', async () => {
    async function addressOf(secret) {
      const server = await serve({ secret, http2: true, fetch: () => new Response() });
      onTestFinished(() => server.close());
      return server.address;
    }
    const { fresh } = await visit(await addressOf(OLD));
    expect((await visit(await addressOf([OLD, NEW]), fresh)).resumed).toBe(true);
    expect((await visit(await addressOf(NEW), fresh)).resumed).toBe(false);
  });

  it('over TCP change each day', async () => {
    let date = 0;
    const server = createServer(await makeServerCertificate(), (socket) => socket.on('error', () => {}));
    shareTicketKeys(server, OLD, { ...SYSTEM, wallClock: () => date });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const { fresh } = await visit(server.address());
    date = 24 * HOUR - 1;
    expect((await visit(server.address(), fresh)).resumed).toBe(true);
    date++;
    expect((await visit(server.address(), fresh)).resumed).toBe(false);
  });
});

describe('a stateless reset', () => {
  it.each([
    ['a restart', { secret: OLD }, { secret: OLD }, true],
    ['a restart with a server ID', { secret: OLD, serverId: 1 }, { secret: OLD, serverId: 1 }, true],
    ['a restart that changes the secret', { secret: OLD }, { secret: [NEW, OLD] }, true],
    ['a restart with its own key', { statelessResetKey: OLD }, { statelessResetKey: OLD, secret: NEW }, true],
    ['another server', { secret: OLD, serverId: 1 }, { secret: OLD, serverId: 2 }, false],
    [
      'another server with the same statelessResetKey',
      { statelessResetKey: OLD, serverId: 1 },
      { statelessResetKey: OLD, serverId: 2 },
      false,
    ],
  ])('from %s', (_, before, after, isValid) => {
    const { simulation, client } = simulatedPair({ server: { ...before, onConnection: answerWith(1) } });
    simulation.runFor(1000);
    simulation.startServer(after);
    const closing = watchClose(client);
    request(client, 100);
    simulation.runFor(2000);
    expect(closing.error?.code).toBe(isValid ? 'ERR_QUIC_STATELESS_RESET' : undefined);
  });

  it('has another key in each container, though their names and addresses are the same', () => {
    const keys = ['net:[1]', 'net:[2]', 'net:[1]'].map((namespace) => {
      readlinkSync.mockReturnValueOnce(namespace);
      return String(resetKeys({ secret: OLD }, { address: '0.0.0.0', port: 443 }));
    });
    expect(keys.map((key) => key === keys[0])).toEqual([true, false, true]);
  });

  it('has another key at each address and port', () => {
    const places = [
      { address: '10.0.0.1', port: 443 },
      { address: '10.0.0.2', port: 443 },
      { address: '10.0.0.1', port: 444 },
    ];
    expect(new Set(places.map((place) => String(resetKeys({ secret: OLD }, place)))).size).toBe(3);
  });
});

describe('the option', () => {
  it.each([
    [Buffer.alloc(31), 'secret must be 32 or more random bytes, not 31'],
    [[OLD, Buffer.alloc(0)], 'secret must be 32 or more random bytes, not 0'],
    ['x'.repeat(64), 'secret must be a Buffer or Uint8Array, not of type string'],
    [[], 'secret must list one or two secrets, not 0'],
    [[OLD, NEW, OLD], 'secret must list one or two secrets, not 3'],
  ])('is refused by name (%#)', async (secret, message) => {
    await expect(serve({ secret, fetch: () => new Response() })).rejects.toMatchObject({ message });
  });

  it('cannot be seen in what holds it', () => {
    expect(inspect(new Keyring(OLD), { showHidden: true, depth: 9 })).toBe('Keyring { isShared: true }');
  });
});
