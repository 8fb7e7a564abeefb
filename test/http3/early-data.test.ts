import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { fetch } from '../../src/http/index.ts';
import { ClientSession } from '../../src/http3/session/client-session.ts';
import { serverSession } from './peer.ts';
import { returning, ROUND_TRIP } from '../quic/early/returning.ts';
import { ringstack, scratchFolder } from '../support/programs.ts';
import { ca, get, record, start } from './support.ts';

describe('on the simulated pair', () => {
  /** The server answers with the length of the body, or with what `statusFor` says. */
  function scene(statusFor = () => 200) {
    const seen = [];
    const sessions = [];
    const onConnection = (connection) => {
      const onRequest = (stream) => {
        const { method, early, headers } = stream;
        seen.push({ method, early, header: headers['early-data'], complete: connection.handshakeComplete });
        let length = 0;
        stream.onData = (_, from, to) => (length += to - from);
        stream.onEnd = () => {
          stream.respond(statusFor(stream));
          stream.write(Buffer.from(`${length}`));
          stream.end();
        };
      };
      sessions.push(serverSession(connection, { onRequest, onError: expect.unreachable }).start());
    };
    const { simulation, comeBack } = returning({ server: { onConnection } });
    const client = new ClientSession(comeBack().connection, 'localhost').start();
    const ask = (method, body, isForced) => {
      const stream = client.request({ method, path: '/' });
      if (body) stream.write(Buffer.from(body));
      stream.end();
      if (isForced) stream.sendEarly();
      return record(stream);
    };
    return { simulation, client, ask, seen, sessions, onConnection };
  }

  it('answers a GET in one round trip, and tells its handler', () => {
    const { simulation, ask, seen } = scene();
    const response = ask('GET');
    simulation.runUntil(() => response.ended, ROUND_TRIP + 1);
    expect(seen).toEqual([{ method: 'GET', early: true, header: '1', complete: false }]);
  });

  it('keeps unsafe methods, and bodies, out of the first flight', () => {
    const { simulation, ask, seen, sessions } = scene();
    const responses = [ask('POST', 'abc'), ask('DELETE'), ask('GET', 'ab')];
    simulation.runFor(ROUND_TRIP - 1);
    expect(sessions.at(-1).idle).toBe(true);
    simulation.runUntil(() => responses.every(({ closed }) => closed));
    expect(responses.map(({ text }) => text)).toEqual(['3', '0', '2']);
    expect(seen).toMatchObject(Array(3).fill({ early: false, complete: true }));
  });

  it('runs a POST that came early only after the handshake', () => {
    const { simulation, ask, seen, sessions } = scene();
    const response = ask('POST', 'abc', true);
    simulation.runFor(ROUND_TRIP - 1);
    expect([sessions.at(-1).idle, seen]).toEqual([false, []]);
    simulation.runUntil(() => response.closed);
    expect([response.text, seen]).toEqual(['3', [{ method: 'POST', early: false, complete: true }]]);
  });

  it('never runs it if the handshake fails, and ends every request', () => {
    const { simulation, ask, seen, sessions } = scene();
    simulation.down.tap = () => false;
    const responses = [ask('POST', 'abc', true), ask('PUT'), ask('GET')];
    simulation.runFor(11_000);
    expect(responses.map(({ error }) => error.code)).toEqual(Array(3).fill('ERR_QUIC_HANDSHAKE_TIMEOUT'));
    expect(seen.map(({ method }) => method)).toEqual(['GET']);
    expect(sessions.at(-1).idle).toBe(true);
  });

  it.each([
    [200, ({ early }) => (early ? 425 : 200)],
    [425, () => 425],
  ])('sends a request again once after 425, and shows the %i', (status, statusFor) => {
    const { simulation, client, ask, seen } = scene(statusFor);
    const response = ask('GET');
    client.close();
    simulation.runUntil(() => client.connection.closed);
    expect(response).toMatchObject({ status, text: '0', ended: true, error: undefined });
    expect(seen.map(({ early }) => early)).toEqual([true, false]);
  });

  it('sends rejected requests again, to a server that allows fewer', () => {
    const { simulation, ask, seen, onConnection } = scene();
    simulation.startServer({ onConnection, maxStreams: 1 });
    const responses = [ask('GET'), ask('POST', 'abc'), ask('GET')];
    simulation.runUntil(() => responses.every(({ closed }) => closed));
    expect(responses.map(({ text }) => text)).toEqual(['0', '3', '0']);
    expect(seen).toMatchObject(Array(3).fill({ early: false }));
  });

  it('finishes an early request when the server stops accepting', () => {
    const { simulation, ask, sessions } = scene();
    const response = ask('GET');
    simulation.runFor(ROUND_TRIP / 2 + 1);
    simulation.acceptor.stopAccepting();
    sessions.at(-1).close();
    simulation.runUntil(() => sessions.at(-1).connection.closed);
    expect([response.status, response.error, simulation.handshakeErrors]).toEqual([200, undefined, []]);
  });
});

describe('on real sockets', () => {
  async function startEarly() {
    const seen = [];
    const handler = (request, { early }) => {
      seen.push(early);
      return new Response('body', { status: early && request.url.endsWith('/careful') ? 425 : 200 });
    };
    return Object.assign(await start({ earlyData: true, fetch: handler }), { seen });
  }

  async function sessionFrom(server) {
    let session;
    await get(await server.connect({ onSession: (fresh) => (session = fresh) }), '/');
    await expect.poll(() => session).toBeDefined();
    server.seen.length = 0;
    return session;
  }

  it('connect and fetch go early, and a fetch handler can tell', async () => {
    const server = await startEarly();
    const client = await server.connect({ session: await sessionFrom(server), earlyData: true });
    expect(client.connection).toMatchObject({ earlyData: 'pending', alpn: 'h3' });
    expect([(await get(client, '/')).status, server.seen]).toEqual([200, [true]]);

    const response = await server.fetch('/careful', { session: await sessionFrom(server), earlyData: true });
    expect([response.status, await response.text(), server.seen]).toEqual([200, 'body', [true, false]]);
  });

  it('fetch fails when the server has gone', async () => {
    const server = await startEarly();
    const session = await sessionFrom(server);
    await server.close({ timeoutMs: 0 });
    const failed = fetch(server.url, { ca, session, earlyData: true, handshakeTimeoutMs: 500 });
    await expect(failed).rejects.toMatchObject({
      code: expect.stringMatching(/UNREACHABLE|HANDSHAKE_TIMEOUT/),
    });
  });

  describe('ringstack get', () => {
    const folder = scratchFolder();
    const run = (...args) => ringstack(['get', '--insecure', '--json', ...args]);

    it('keeps its sessions in a private file', async () => {
      const { url } = await startEarly();
      const file = join(folder, 'sessions');
      const statuses = async (...more) => {
        const { stdout } = await run(url, '--session', file, '--early-data', ...more).succeeds();
        return JSON.parse(stdout).runs.map(({ earlyData }) => earlyData);
      };
      expect([await statuses('--repeat', '2'), await statuses()]).toEqual([
        ['none', 'accepted'],
        ['accepted'],
      ]);
      expect(statSync(file).mode & 0o777).toBe(0o600);
    });

    it('replaces no other file, and needs somewhere to keep a session', async () => {
      const file = join(folder, 'notes');
      writeFileSync(file, 'my notes');
      const url = 'https://127.0.0.1:1/';
      const [other, none] = await Promise.all([
        run(url, '--session', file).exited,
        run(url, '--early-data').exited,
      ]);
      expect(other.stderr).toContain('is not a session file');
      expect(none.stderr).toContain('--early-data needs a session');
      expect(readFileSync(file, 'utf8')).toBe('my notes');
    });
  });
});
