// Keys and signatures are new in each run, so a seed repeats the edits rather than the bytes.
import { createHash, X509Certificate } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { concat, equalBytes } from '../../src/common/bytes.ts';
import { RingstackError } from '../../src/common/errors.ts';
import { keysIn } from '../../src/tls/x509/pkcs12.ts';
import { loadIdentity } from '../../src/tls/x509/identity.ts';
import { maySign } from '../../src/tls/x509/der.ts';
import * as messages from '../../src/tls/messages.ts';
import { readCertificates } from '../../src/tls/x509/pem.ts';
import { APPLICATION } from '../../src/tls/session.ts';
import { Tickets } from '../../src/tls/tickets.ts';
import { trustFrom } from '../../src/tls/x509/trust.ts';
import { vector } from '../../src/tls/wire.ts';
import { makeCa, makeClientCertificate, makePkcs12 } from '../support/certificates.ts';
import { FUZZ_SCALE } from '../support/seed.ts';
import { editExtensions, handshake, identity, newClient, newServer } from './pair.ts';
import traces from './rfc8448.json';

const alice = await makeClientCertificate(await makeCa(), 'alice');
const { MessageType } = messages;
const byte = fc.oneof(fc.constantFrom(0, 1, 2, 0x7f, 0x80, 0xff), fc.nat(255));
const place = fc.noBias(fc.nat());
const edits = fc.array(
  fc.oneof(
    fc.record({ at: place, remove: fc.constant(1), insert: fc.tuple(byte) }),
    fc.record({
      at: place,
      remove: fc.oneof(fc.nat(4), fc.nat(300)),
      insert: fc.array(byte, { maxLength: 4 }),
    }),
  ),
  { minLength: 1, maxLength: 3 },
);

function mutate(bytes, changes) {
  const result = [...bytes];
  for (const { at, remove, insert } of changes) result.splice(at % (result.length || 1), remove, ...insert);
  return Uint8Array.from(result);
}

/** Keeps the header true, so that the change reaches the parser. */
const mutateBody = (message, changes) =>
  concat([message.subarray(0, 1), vector(3, mutate(message.subarray(4), changes))]);

/** What `action` returns, or nothing if it throws an error of ours. Any other error fails the test. */
function unlessRefused(action) {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof RingstackError)) throw error;
    expect(error.message).not.toMatch(/\p{Cc}/u);
  }
}

const fuzz = (runs, ...args) => fc.assert(fc.property(...args), { numRuns: runs * FUZZ_SCALE });

function sessionFrom(server) {
  let session;
  handshake(newClient({ onSession: (saved) => (session = saved) }), server);
  return session;
}

describe.each([
  ['full', {}, false],
  ['retried', { groups: ['P-256'] }, false],
  ['resumed', {}, true],
  ['retried and resumed', { groups: ['P-256'] }, true],
  ['mutual', { requestCert: true, ca: alice.ca }, false, { cert: alice.cert, key: alice.key }],
  ['hybrid', {}, false, { groups: ['X25519MLKEM768'] }],
])('a %s handshake', (_, options, resumes, clientOptions = {}) => {
  const server = newServer(options);
  const client = newClient({ ...clientOptions, session: resumes ? sessionFrom(server) : undefined });
  const intact = handshake(client, server);
  const types = [...intact.client.sent, ...intact.server.sent].map(([type]) => type);

  /** Changes one of the messages whose type is wanted. Only a ticket is outside the transcript. */
  function neverCompletes(isWanted, pick, change) {
    let countdown = pick % types.filter(isWanted).length;
    let changed = false;
    const tamper = (message) => {
      if (!isWanted(message[0]) || countdown-- !== 0) return undefined;
      const sent = change(message);
      // A message with more after it may be whole before the rest is refused or waited for.
      changed = !equalBytes(sent.subarray(0, message.length), message);
      return sent;
    };
    const pair = unlessRefused(() => handshake(client, server, tamper));
    expect(changed && pair?.server.completed).toBeFalsy();
  }
  const inTranscript = (type) => type !== MessageType.NewSessionTicket;

  it('never completes with a message changed', () => {
    fuzz(300, place, edits, fc.constantFrom(mutateBody, mutateBody, mutate), (pick, changes, how) =>
      neverCompletes(inTranscript, pick, (message) => how(message, changes)),
    );
  });

  it('never completes with the inside of an extension changed', () => {
    const hasExtensions = (type) =>
      [MessageType.ClientHello, MessageType.ServerHello, MessageType.EncryptedExtensions].includes(type);
    fuzz(300, place, place, edits, (pick, which, changes) => {
      const edit = (all) =>
        all.map((one, i) => (i === which % all.length ? { ...one, body: mutate(one.body, changes) } : one));
      neverCompletes(hasExtensions, pick, (message) => editExtensions(message, edit));
    });
  });
});

describe('a changed input is read or refused by name', () => {
  const recorded = Object.values(traces).flatMap((trace) => trace.messages);
  const recordedAs = (name) =>
    fc.constantFrom(...recorded.filter((one) => one.name === name).map(({ hex }) => Buffer.from(hex, 'hex')));

  it.each([
    'ClientHello',
    'ServerHello',
    'EncryptedExtensions',
    'CertificateRequest',
    'Certificate',
    'CertificateVerify',
    'NewSessionTicket',
  ])('%s', (name) => {
    fuzz(1000, recordedAs(name), edits, (message, changes) => {
      unlessRefused(() => messages[`parse${name}`](mutateBody(message, changes)));
    });
  });

  it('a ticket, at the client', () => {
    fuzz(150, recordedAs('NewSessionTicket'), edits, (message, changes) => {
      const { session } = handshake(newClient({ onSession() {} })).client;
      unlessRefused(() => session.handleData(APPLICATION, mutateBody(message, changes)));
    });
  });

  it('key usage', () => {
    const { raw } = new X509Certificate(identity.cert);
    fuzz(2000, edits, (changes) => void unlessRefused(() => maySign(mutate(raw, changes))));
  });

  it('a PEM or DER file', () => {
    const files = fc.constantFrom(
      Buffer.from(identity.key + identity.cert),
      new X509Certificate(identity.cert).raw,
    );
    fuzz(600, files, edits, (file, changes) => {
      unlessRefused(() => readCertificates(mutate(file, changes), 'ca'));
      unlessRefused(() => loadIdentity({ cert: mutate(file, changes) }));
    });
  });
});

describe('a change is never accepted', () => {
  it("in a certificate's signed part", () => {
    const { raw } = new X509Certificate(identity.cert);
    fuzz(600, edits, (changes) => {
      const changed = mutate(raw, changes);
      if (unlessRefused(() => trustFrom({ ca: identity.ca }).check([changed], 'localhost')))
        expect(raw.equals(changed)).toBe(true);
    });
  });

  it('in a ticket', () => {
    const tickets = new Tickets();
    const ticket = tickets.seal({
      psk: new Uint8Array(32),
      serverName: 'localhost',
      stamp: Uint8Array.of(1),
    });
    fuzz(1000, edits, (changes) => {
      const changed = mutate(ticket, changes);
      expect(tickets.open(changed) !== undefined).toBe(equalBytes(changed, ticket));
    });
  });
});

it('a saved session that is changed behind its checksum never stops a client from starting', () => {
  const server = newServer();
  const body = sessionFrom(server).subarray(0, -8);
  fuzz(300, edits, (changes) => {
    const changed = mutate(body, changes);
    const client = newClient({
      session: concat([changed, createHash('sha256').update(changed).digest().subarray(0, 8)]),
    });
    unlessRefused(() => handshake(client, server));
  });
});

it('a changed PKCS#12 file gives a matching key, or an error of ours', () => {
  // With no MAC, the changes get past OpenSSL's first check.
  const pfx = makePkcs12(alice, '', '-nomac', '-keypbe', 'NONE', '-certpbe', 'NONE');
  fuzz(300, edits, (changes) => {
    unlessRefused(() => keysIn(mutate(pfx, changes)));
    const loaded = unlessRefused(() => loadIdentity({ pfx: mutate(pfx, changes) }));
    if (loaded) expect(loaded.chain[0].checkPrivateKey(loaded.key)).toBe(true);
  });
});
