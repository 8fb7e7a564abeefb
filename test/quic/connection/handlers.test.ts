import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { describe, expect, it, onTestFinished } from 'vitest';
import { QuicError, TransportCode } from '../../../src/quic/errors.ts';
import { simulatedPair, Simulation } from '../../support/simulation.ts';
import { returning } from '../early/returning.ts';
import { answerWith, request, send, watchClose } from '../traffic.ts';

/** The causes of the process's warnings, from here on. */
function watchWarnings() {
  const causes = [];
  const printers = process.listeners('warning');
  process
    .removeAllListeners('warning')
    .on('warning', ({ code, cause }) => code === 'RINGSTACK_CALLBACK_FAILED' && causes.push(cause));
  onTestFinished(() => {
    process.removeAllListeners('warning');
    for (const printer of printers) process.on('warning', printer);
  });
  return causes;
}

/** Sets one of a stream's handlers at the server, and has the client `provoke` it. */
const ofStream = (name, provoke) => (handler, client, server) => {
  server.onStream = (stream) => void (stream[name] = handler);
  const stream = client.openStream();
  stream.write(Uint8Array.of(1));
  provoke(stream);
};

/** Each makes the server call `handler`. */
const HANDLERS = {
  onStream(handler, client, server) {
    server.onStream = handler;
    request(client);
  },
  onDatagram(handler, client, server) {
    server.onDatagram = handler;
    client.sendDatagram(Uint8Array.of(1));
  },
  onStreamsAvailable(handler, client, server) {
    server.onStreamsAvailable = handler;
    answerWith(1)(client);
    request(server);
  },
  onData: ofStream('onData', () => {}),
  onEnd: ofStream('onEnd', (stream) => stream.end()),
  onReset: ofStream('onReset', (stream) => stream.reset(1)),
  onStopSending: ofStream('onStopSending', (stream) => stream.stopSending(1)),
  onDrain(handler, _, server) {
    Object.assign(server.openStream(), { onDrain: handler }).write(new Uint8Array(260 << 10));
  },
  onReleased: (handler, _, server) => server.openStream().write(Uint8Array.of(1), handler),
  'onReleased, inside reset()'(handler, _, server) {
    const stream = server.openStream();
    stream.write(Uint8Array.of(1), handler);
    stream.reset(1);
  },
  "a stream's onClose"(handler, _, server) {
    Object.assign(server.openStream({ unidirectional: true }), { onClose: handler }).end();
  },
};

function revokedProxy() {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

describe('a handler that fails', () => {
  const failure = new Error('oops');
  const throws = (thrown) => () => {
    throw thrown;
  };
  const FAILURES = [
    throws(failure),
    throws(undefined),
    throws(Symbol()),
    throws(Object.create(null)),
    throws(revokedProxy()),
    throws(new QuicError('ERR_QUIC_TRANSPORT', 'of another connection', TransportCode.INVALID_TOKEN)),
    () => Promise.reject(failure),
  ];

  it.each(Object.keys(HANDLERS))('costs its connection alone, and onClose is told: %s', async (name) => {
    const { simulation, client: bystander } = simulatedPair({
      server: { onConnection: answerWith(100) },
      client: { maxStreams: 1 },
    });
    watchWarnings();
    for (const fail of FAILURES) {
      const { client, server } = simulation.connect();
      const [atClient, atServer] = [watchClose(client), watchClose(server)];
      HANDLERS[name](fail, client, server);
      simulation.runFor(500);
      await setImmediate();
      simulation.runFor(500);
      expect(atServer.error).toBeInstanceOf(Error);
      expect(atClient.error.errorCode).toBe(TransportCode.INTERNAL_ERROR);
      expect(atClient.error.message).toMatch(/INTERNAL_ERROR$/);
    }
    const response = request(bystander);
    simulation.runUntil(() => response.closed);
    expect(response).toMatchObject({ bytes: 100, error: undefined });
  });

  /** Each makes one call of `handler`, where no `onClose` can report its failure. */
  const UNHEARD = {
    onConnection: (onConnection) => new Simulation({ server: { onConnection } }).connect(),
    onHandshakeError(onHandshakeError) {
      const simulation = new Simulation({ server: { onHandshakeError } });
      simulation.dial({ alpn: ['other'] });
      simulation.runFor(100);
    },
    onHandshakeComplete(handler) {
      const { simulation, comeBack } = returning();
      comeBack().connection.onHandshakeComplete = handler;
      simulation.runFor(500);
    },
    onClose: (handler) => Object.assign(simulatedPair().client, { onClose: handler }).close(),
    'one that has closed its connection'(handler) {
      const { simulation, client, server } = simulatedPair();
      watchClose(server);
      server.onStream = () => (server.close(), handler());
      request(client);
      simulation.runFor(100);
    },
  };

  it.each(Object.keys(UNHEARD))('gives a warning if onClose cannot tell: %s', async (name) => {
    const causes = watchWarnings();
    UNHEARD[name](throws(failure));
    UNHEARD[name](() => Promise.reject(failure));
    await setImmediate();
    expect(causes).toEqual([failure, failure]);
  });

  it.each([
    ['server', 'keyLog'],
    ['client', 'keyLog'],
    ['client', 'onSession'],
  ])("in TLS ends that connection, and is reported: a %s's %s", async (side, name) => {
    const causes = watchWarnings();
    const simulation = new Simulation({ [side]: { [name]: throws(failure) } });
    const attempt = simulation.dial();
    simulation.runFor(100);
    await setImmediate();
    expect([attempt.closed, causes]).toEqual([true, [failure]]);

    simulatedPair({ [side]: { [name]: () => Promise.reject('late') } }).simulation.runFor(100);
    await setImmediate();
    expect(causes).toContain('late');
  });
});

describe('a store that a handler enters', () => {
  const user = new AsyncLocalStorage();

  it.each(Object.keys(HANDLERS))("is seen by no other connection's: %s", (name) => {
    const simulation = user.run('listener', () => new Simulation({ client: { maxStreams: 1 } }));
    const seen = [];
    for (const who of ['alice', 'bob']) {
      const { client, server } = simulation.connect();
      const signIn = () => (seen.push(user.getStore()), user.enterWith(who));
      user.run('listener', () => HANDLERS[name](signIn, client, server));
      simulation.runFor(500);
    }
    expect([...seen, user.getStore()]).toEqual(['listener', 'listener', undefined]);
  });

  it("is seen by no other stream's, even in the same packet", () => {
    const { simulation, client, server } = simulatedPair();
    const seen = [];
    const signIn = () => (seen.push(user.getStore()), user.enterWith('alice'));
    server.onStream = (stream) => void (stream.onData = signIn);
    for (let count = 0; count < 3; count++) send(client.openStream(), 1);
    simulation.runFor(100);
    expect(seen).toEqual([undefined, undefined, undefined]);
  });

  it('is not seen by whoever closed the connection', () => {
    const { client } = simulatedPair();
    client.onClose = client.openStream().onClose = () => user.enterWith('alice');
    client.close();
    expect(user.getStore()).toBeUndefined();
  });
});
