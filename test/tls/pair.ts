/** Joins a TLS client and server directly, with no QUIC between them. */
import { concat, readU16 } from '../../src/common/bytes.ts';
import { SYSTEM } from '../../src/common/platform.ts';
import { clientTls } from '../../src/tls/client.ts';
import { MessageType } from '../../src/tls/messages.ts';
import { serverTls } from '../../src/tls/server.ts';
import { Reader, uint, vector } from '../../src/tls/wire.ts';
import { makeServerCertificate } from '../support/certificates.ts';

export const identity = await makeServerCertificate();
export const newServer = ({ platform, ...options } = {}) =>
  serverTls({ alpn: ['h3'], ...identity, ...options }, undefined, platform);
export const newClient = ({ platform, ...options } = {}) =>
  clientTls({ alpn: ['h3'], servername: 'localhost', ca: identity.ca, ...options }, platform);

/** A platform whose date starts at the real one, and moves only when a test sets `date`. */
export function stoppedClock() {
  const platform = { ...SYSTEM, date: Date.now(), wallClock: () => platform.date };
  return platform;
}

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

/** A hello or EncryptedExtensions, with `edit` applied to its list of `{ type, body }`. */
export function editExtensions(message, edit) {
  const suitesEnd = 41 + readU16(message, 39);
  const start = {
    [MessageType.ClientHello]: suitesEnd + 2,
    [MessageType.ServerHello]: 42,
    [MessageType.EncryptedExtensions]: 4,
  }[message[0]];
  const all = new Reader(message.subarray(start), 'extensions').list(2, (entry) => ({
    type: entry.uint(2),
    body: entry.vector(2),
  }));
  const block = vector(2, ...edit(all).flatMap(({ type, body }) => [uint(2, type), vector(2, body)]));
  return concat([message.subarray(0, 1), vector(3, message.subarray(4, start), block)]);
}
