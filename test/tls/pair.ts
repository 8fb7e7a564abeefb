/** Joins a TLS client and server directly, with no QUIC between them. */
import { clientTls } from '../../src/quic/tls/client.ts';
import { serverTls } from '../../src/quic/tls/server.ts';
import { makeServerCertificate } from '../support/certificates.ts';

export const identity = await makeServerCertificate();
export const newServer = (options = {}) => serverTls({ alpn: ['h3'], ...identity, ...options });
export const newClient = (options = {}) =>
  clientTls({ alpn: ['h3'], servername: 'localhost', ca: identity.ca, ...options });

/** One side, and a record of all that it asked of its transport. */
export function side(factory, parameters = Uint8Array.of(1, 2, 3)) {
  const record = { outbox: [], sent: [], calls: [], secrets: [], completed: false };
  record.session = factory({
    localParameters() {
      record.calls.push('localParameters');
      return parameters;
    },
    acceptPeerParameters(encoded) {
      record.calls.push('acceptPeerParameters');
      record.peerParameters = Uint8Array.from(encoded);
    },
    send(level, message) {
      record.outbox.push({ level, message });
      record.sent.push(message);
    },
    installSecrets: (level, suite, read, write) => (record.secrets[level] = { suite, read, write }),
    complete: () => (record.completed = true),
  });
  record.session.start();
  return record;
}

/** Runs a handshake. `tamper(message, sender)` may return what arrives instead: a message, or a list of them. */
export function handshake(
  clientFactory = newClient(),
  serverFactory = newServer(),
  tamper = () => undefined,
) {
  const client = side(clientFactory, Uint8Array.of(0xc1));
  const server = side(serverFactory, Uint8Array.of(0x5e));
  const deliver = (from, to, sender) => {
    for (const { level, message } of from.outbox.splice(0)) {
      for (const data of [tamper(Uint8Array.from(message), sender) ?? message].flat())
        to.session.handleData(level, data);
    }
  };
  while (client.outbox.length + server.outbox.length > 0) {
    deliver(client, server, 'client');
    deliver(server, client, 'server');
  }
  return { client, server };
}

/** What `action` throws. */
export function failure(action) {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error('nothing was thrown');
}
