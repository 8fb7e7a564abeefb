import { webcrypto } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { concat, toHex } from '../../src/common/bytes.ts';
import {
  Alert,
  alertName,
  APPLICATION,
  HANDSHAKE,
  INITIAL,
  TransportViolation,
} from '../../src/tls/session.ts';
import * as ext from '../../src/tls/extensions.ts';
import { GROUPS, sharedSecret } from '../../src/tls/key-exchange.ts';
import { buildMessage, buildServerHello, MessageType, RETRY_RANDOM } from '../../src/tls/messages.ts';
import { uint, utf8, vector } from '../../src/tls/wire.ts';
import { makeCertificate } from '../support/certificates.ts';
import { editExtensions, failure, handshake, newClient, newServer, side } from './pair.ts';

const extension = ext.encode;
const [X25519, P256] = [GROUPS.X25519.id, GROUPS['P-256'].id];
const unknown = { type: 0x5a5a, write: (bytes) => bytes };
const NONE = new Uint8Array(0);

const without =
  ({ type }) =>
  (message) =>
    editExtensions(message, (all) => all.filter((one) => one.type !== type));
const adding =
  ({ type, write }, value) =>
  (message) =>
    editExtensions(message, (all) => [...all, { type, body: write(value) }]);
const setting = (which, value) => (message) => adding(which, value)(without(which)(message));
const patch =
  (at, ...bytes) =>
  (message) => (message.set(bytes, at), message);
const splice = (at, count, bytes) => (message) =>
  concat([message.subarray(0, 1), vector(3, message.subarray(4, at), bytes, message.subarray(at + count))]);
const flipLastBit = (message) => message.with(-1, message.at(-1) ^ 1);
const dropped = () => [];
/** Where a hello's fields are while its session ID is empty. */
const [VERSION, RANDOM, SESSION_ID, SUITES] = [4, 6, 38, 39];

/** The error when the `nth` message called `name` is changed on its way. */
function errorWith(name, edit, { client, server, nth = 1, from } = {}) {
  let seen = 0;
  const tamper = (message, sender) =>
    message[0] === MessageType[name] && (from ?? sender) === sender && ++seen === nth
      ? edit(message)
      : undefined;
  return failure(() => handshake(newClient(client), server ?? newServer(), tamper));
}

describe('the server refuses a ClientHello', () => {
  const share = (group, publicKey) => setting(ext.OFFERED_SHARES, [{ group, publicKey }]);
  it.each([
    ['with no supported_versions', 'protocol_version', without(ext.OFFERED_VERSIONS)],
    ['that offers only TLS 1.2', 'protocol_version', setting(ext.OFFERED_VERSIONS, [0x0303])],
    ['that claims SSL 3.0', 'protocol_version', patch(VERSION, 3, 0)],
    ['that offers compression', 'illegal_parameter', patch(SUITES + 9, 1)],
    ['that repeats an extension', 'illegal_parameter', adding(ext.SUPPORTED_GROUPS, [X25519])],
    ['with no key_share', 'missing_extension', without(ext.OFFERED_SHARES)],
    ['with no supported_groups', 'missing_extension', without(ext.SUPPORTED_GROUPS)],
    ['with no signature_algorithms', 'missing_extension', without(ext.SIGNATURE_ALGORITHMS)],
    ['with no transport parameters', 'missing_extension', without(ext.TRANSPORT_PARAMETERS)],
    ['with no ALPN', 'no_application_protocol', without(ext.ALPN)],
    ['with an empty protocol name', 'decode_error', setting(ext.ALPN, [NONE])],
    ['that cannot check its kind of key', 'handshake_failure', setting(ext.SIGNATURE_ALGORITHMS, [0x0804])],
    ['with a line break in its server name', 'illegal_parameter', setting(ext.SERVER_NAME, 'a\nb')],
    ['with an X25519 point of low order', 'illegal_parameter', share(X25519, new Uint8Array(32))],
    ['with a short X25519 key', 'illegal_parameter', share(X25519, new Uint8Array(31).fill(9))],
    ['with a point that is not on P-256', 'illegal_parameter', share(P256, new Uint8Array(65).fill(4))],
    ['with bytes left over', 'decode_error', (message) => splice(message.length, 0, uint(1, 0))(message)],
    ['over 32 KiB, on seeing its header', 'illegal_parameter', () => Uint8Array.of(1, 0, 0x80, 0)],
  ])('%s: %s', (_, alert, edit) => {
    expect(alertName(errorWith('ClientHello', edit).alert)).toBe(alert);
  });

  it('with more data after it at the Initial level, as a QUIC error', () => {
    const error = errorWith('ClientHello', (message) => concat([message, uint(1, 1)]));
    expect(error).toBeInstanceOf(TransportViolation);
  });

  it('in compatibility mode, as a QUIC error', () => {
    expect(errorWith('ClientHello', splice(SESSION_ID, 1, vector(1, new Uint8Array(32)))).message).toContain(
      'legacy session ID',
    );
  });

  it.each([
    ['has no share', setting(ext.OFFERED_SHARES, []), /just the P-256/],
    ['has another random', patch(RANDOM, ...new Uint8Array(32)), /differs/],
    ['names another server', setting(ext.SERVER_NAME, 'example.test'), /differs/],
    ['has other cipher suites', patch(SUITES + 6, 0x13, 0x04), /differs/],
    ['offers early data', adding({ ...unknown, type: ext.EARLY_DATA.type }, NONE), /early data/],
  ])('that follows a retry and %s', (_, edit, words) => {
    const error = errorWith('ClientHello', edit, { server: newServer({ groups: ['P-256'] }), nth: 2 });
    expect(error).toMatchObject({ alert: Alert.illegal_parameter, message: expect.stringMatching(words) });
  });

  it.each([
    ['is not the last extension', 'illegal_parameter', adding(unknown, NONE)],
    ['comes with no modes', 'missing_extension', without(ext.PSK_MODES)],
    ['was bound to another hello', 'decrypt_error', patch(RANDOM, ...new Uint8Array(32))],
  ])('whose ticket %s: %s', (_, alert, edit) => {
    const server = newServer();
    const client = {};
    handshake(newClient({ onSession: (session) => (client.session = session) }), server);
    expect(alertName(errorWith('ClientHello', edit, { client, server }).alert)).toBe(alert);
  });

  it('but not for an unknown extension, or a post-quantum share beside one that it knows', () => {
    const { publicKey } = GROUPS.X25519.generate();
    const shares = [
      { group: 0x11ec, publicKey: new Uint8Array(1216) },
      { group: X25519, publicKey },
    ];
    const server = side(newServer());
    server.session.handleData(
      INITIAL,
      adding(unknown, NONE)(setting(ext.OFFERED_SHARES, shares)(side(newClient()).sent[0])),
    );
    expect(server.sent.at(-1)[0]).toBe(MessageType.Finished);
  });
});

describe('the client refuses', () => {
  it.each([
    ['ServerHello', 'of TLS 1.2', 'protocol_version', without(ext.SELECTED_VERSION)],
    ['ServerHello', 'that selects TLS 1.2', 'illegal_parameter', setting(ext.SELECTED_VERSION, 0x0303)],
    [
      'ServerHello',
      'marked as a downgrade',
      'illegal_parameter',
      (message) => without(ext.SELECTED_VERSION)(patch(RANDOM + 24, ...utf8('DOWNGRD\x01'))(message)),
    ],
    ['ServerHello', 'with a session ID', 'illegal_parameter', splice(SESSION_ID, 1, vector(1, uint(1, 7)))],
    ['ServerHello', 'with a suite not offered', 'illegal_parameter', patch(SUITES, 0x13, 0x04)],
    ['ServerHello', 'with no key share', 'missing_extension', without(ext.SELECTED_SHARE)],
    [
      'ServerHello',
      'with a share of another group',
      'illegal_parameter',
      setting(ext.SELECTED_SHARE, { group: P256, publicKey: GROUPS['P-256'].generate().publicKey }),
    ],
    ['ServerHello', 'that resumes unasked', 'unsupported_extension', adding(ext.SELECTED_PSK, 0)],
    ['ServerHello', 'with ALPN in the clear', 'illegal_parameter', adding(ext.ALPN, [utf8('h3')])],
    ['EncryptedExtensions', 'with one not offered', 'unsupported_extension', adding(unknown, NONE)],
    ['EncryptedExtensions', 'with a version', 'illegal_parameter', adding(ext.SELECTED_VERSION, ext.TLS_1_3)],
    ['EncryptedExtensions', 'with a server name', 'illegal_parameter', adding(ext.SERVER_NAME, 'localhost')],
    ['EncryptedExtensions', 'with no ALPN', 'no_application_protocol', without(ext.ALPN)],
    [
      'EncryptedExtensions',
      'with two protocols',
      'no_application_protocol',
      setting(ext.ALPN, ['h3', 'x'].map(utf8)),
    ],
    [
      'EncryptedExtensions',
      'with no transport parameters',
      'missing_extension',
      without(ext.TRANSPORT_PARAMETERS),
    ],
    ['EncryptedExtensions', 'left out', 'unexpected_message', dropped],
    ['Certificate', 'left out', 'unexpected_message', dropped],
    ['Certificate', 'that is empty', 'decode_error', () => buildMessage('Certificate', vector(1), vector(3))],
    ['Certificate', 'with a request context', 'illegal_parameter', splice(4, 1, vector(1, uint(1, 7)))],
    ['Certificate', 'over 128 KiB', 'illegal_parameter', () => Uint8Array.of(11, 2, 0, 0)],
    ['CertificateVerify', 'left out', 'unexpected_message', dropped],
    ['CertificateVerify', 'by RSA PKCS#1', 'illegal_parameter', patch(4, 4, 1)],
    ['CertificateVerify', 'for another curve', 'illegal_parameter', patch(4, 5, 3)],
  ])('%s %s: %s', (name, _, alert, edit) => {
    expect(alertName(errorWith(name, edit).alert)).toBe(alert);
  });

  const retry = (...extensions) =>
    buildServerHello(RETRY_RANDOM, 0x1301, [extension(ext.SELECTED_VERSION, ext.TLS_1_3), ...extensions]);
  const askFor = (group) => retry(extension(ext.REQUESTED_GROUP, group));
  const helloWith = (suite, group) =>
    buildServerHello(new Uint8Array(32), suite, [
      extension(ext.SELECTED_VERSION, ext.TLS_1_3),
      extension(ext.SELECTED_SHARE, { group: group.id, publicKey: group.generate().publicKey }),
    ]);
  it.each([
    ['that changes nothing', 'illegal_parameter', [retry()]],
    ['for the share already sent', 'illegal_parameter', [askFor(X25519)]],
    ['for a group not offered', 'illegal_parameter', [askFor(0x0019)]],
    [
      'with a cookie too long to send back',
      'illegal_parameter',
      [retry(extension(ext.COOKIE, new Uint8Array(60000)))],
    ],
    ['after another', 'unexpected_message', [askFor(P256), askFor(GROUPS['P-384'].id)]],
    ['whose suite then changes', 'illegal_parameter', [askFor(P256), helloWith(0x1303, GROUPS['P-256'])]],
    ['whose group then changes', 'illegal_parameter', [askFor(P256), helloWith(0x1301, GROUPS.X25519)]],
  ])('a HelloRetryRequest %s: %s', (_, alert, messages) => {
    const { session } = side(newClient());
    for (const message of messages.slice(0, -1)) session.handleData(INITIAL, message);
    expect(alertName(failure(() => session.handleData(INITIAL, messages.at(-1))).alert)).toBe(alert);
  });

  it.each([[{}], [{ insecure: true }]])('a bad CertificateVerify by name, with %j', (client) => {
    expect(errorWith('CertificateVerify', flipLastBit, { client })).toMatchObject({
      code: 'ERR_TLS_BAD_CERTIFICATE_VERIFY',
      alert: Alert.decrypt_error,
    });
  });

  it("a server that shows another's certificate", async () => {
    const genuine = handshake().server.sent.find(([type]) => type === MessageType.Certificate);
    const server = newServer(await makeCertificate());
    expect(errorWith('Certificate', () => genuine, { server }).code).toBe('ERR_TLS_BAD_CERTIFICATE_VERIFY');
  });

  it('a Finished that comes with no proof before it', () => {
    const skipProof = ([type]) =>
      type === MessageType.Certificate || type === MessageType.CertificateVerify ? [] : undefined;
    expect(failure(() => handshake(newClient(), newServer(), skipProof)).alert).toBe(
      Alert.unexpected_message,
    );
  });
});

describe.each([
  ['client', 'server'],
  ['server', 'client'],
])('the %s', (role, from) => {
  it.each([
    ['wrong', flipLastBit],
    ['short', splice(4, 1, NONE)],
  ])('refuses a %s Finished by name', (_, edit) => {
    expect(errorWith('Finished', edit, { from })).toMatchObject({
      code: 'ERR_TLS_BAD_FINISHED',
      alert: Alert.decrypt_error,
    });
  });

  it.each([
    ['a KeyUpdate', APPLICATION, buildMessage('KeyUpdate', uint(1, 0)), { alert: Alert.unexpected_message }],
    [
      'more data at the Handshake level',
      HANDSHAKE,
      uint(1, MessageType.Finished),
      expect.any(TransportViolation),
    ],
  ])('refuses %s after the handshake', (_, level, data, error) => {
    expect(failure(() => handshake()[role].session.handleData(level, data))).toMatchObject(error);
  });

  it('accepts nothing more once it has failed', () => {
    const pair = { client: side(newClient()), server: side(newServer()) };
    if (role === 'client') pair.server.session.handleData(INITIAL, pair.client.sent[0]);
    const [genuine] = pair[from].sent;
    const { session } = pair[role];
    failure(() => session.handleData(INITIAL, without(ext.OFFERED_VERSIONS)(genuine)));
    expect(failure(() => session.handleData(INITIAL, genuine)).alert).toBe(Alert.unexpected_message);
  });
});

describe('after the handshake, the client', () => {
  const ticket = (lifetime, ...extensions) =>
    buildMessage(
      'NewSessionTicket',
      uint(4, lifetime),
      uint(4, 0),
      vector(1),
      vector(2, uint(1, 7)),
      vector(2, ...extensions),
    );
  function sessionsFrom(message) {
    const sessions = [];
    handshake(newClient({ onSession: (saved) => sessions.push(saved) })).client.session.handleData(
      APPLICATION,
      message,
    );
    return sessions.length - 1;
  }

  it('keeps a ticket with unknown extensions, and none with no lifetime', () => {
    expect(sessionsFrom(ticket(60, extension(unknown, NONE), extension(ext.EARLY_DATA, 0xffffffff)))).toBe(1);
    expect(sessionsFrom(ticket(0))).toBe(0);
  });

  it('keeps 32 tickets of a flood', () => {
    expect(1 + sessionsFrom(concat(Array(100).fill(ticket(60))))).toBe(32);
  });

  it('refuses what QUIC forbids: a limit on early data, and a CertificateRequest', () => {
    expect(() => sessionsFrom(ticket(60, extension(ext.EARLY_DATA, 1024)))).toThrow('size of early data');
    expect(() => sessionsFrom(buildMessage('CertificateRequest', vector(1), vector(2)))).toThrow(
      'after the handshake',
    );
  });
});

it('names the alerts that other stacks send', () => {
  expect([46, 80, 112, 116].map(alertName)).toEqual([
    'certificate_unknown',
    'internal_error',
    'unrecognized_name',
    'certificate_required',
  ]);
});

it.each(['X25519', 'P-256', 'P-384'])('%s agrees on a secret with WebCrypto', async (name) => {
  const { subtle } = webcrypto;
  const algorithm = name === 'X25519' ? { name } : { name: 'ECDH', namedCurve: name };
  const [ours, theirs] = [GROUPS[name].generate(), await subtle.generateKey(algorithm, true, ['deriveBits'])];
  const secret = sharedSecret(ours, new Uint8Array(await subtle.exportKey('raw', theirs.publicKey)));
  const ourKey = await subtle.importKey('raw', ours.publicKey, algorithm, true, []);
  const expected = await subtle.deriveBits({ ...algorithm, public: ourKey }, theirs.privateKey, null);
  expect(toHex(secret)).toBe(toHex(new Uint8Array(expected)));
});
