// The traces' private keys are left out, so each replay starts from the shared secret that they give.
import { X509Certificate } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { toHex } from '../../src/common/bytes.ts';
import { SHA256 } from '../../src/crypto/suites.ts';
import {
  COOKIE,
  OFFERED_SHARES,
  REQUESTED_GROUP,
  SELECTED_SHARE,
  SERVER_NAME,
} from '../../src/tls/extensions.ts';
import { GROUPS } from '../../src/tls/key-exchange.ts';
import { KeySchedule, ticketPsk } from '../../src/tls/key-schedule.ts';
import * as messages from '../../src/tls/messages.ts';
import { checkTranscriptSignature } from '../../src/tls/signatures.ts';
import traces from './rfc8448.json';

const hex = (text) => Buffer.from(text, 'hex');
const messagesOf = (trace, name) =>
  trace.messages.filter((message) => message.name === name).map((message) => hex(message.hex));

/** Takes a trace through our key schedule, checking each signature and Finished, and returns its secrets. */
function replay(trace, psk) {
  const keys = new KeySchedule(SHA256);
  const queue = trace.messages.map((message) => ({ ...message, bytes: hex(message.hex) }));
  if (trace === traces.retried) keys.addRetry(queue.shift().bytes, queue.shift().bytes);
  // The trace prints this ClientHello without its binder.
  if (psk) queue[0].bytes = Buffer.concat([queue[0].bytes, hex('002120'), keys.binder(psk, queue[0].bytes)]);

  let handshake, application, serverKey;
  for (const { sender, name, bytes } of queue.filter(({ name }) => name !== 'NewSessionTicket')) {
    const step = `${sender} ${name}`;
    if (step === 'server Certificate')
      serverKey = new X509Certificate(messages.parseCertificate(bytes)[0].der).publicKey;
    if (step === 'server CertificateVerify')
      checkTranscriptSignature(messages.parseCertificateVerify(bytes), serverKey, keys.transcriptHash());
    if (name === 'Finished') expect(toHex(keys.finished(handshake[sender]))).toBe(toHex(bytes));
    keys.add(bytes);
    if (name === 'ServerHello') handshake = keys.handshakeSecrets(hex(trace.sharedSecret), psk);
    if (step === 'server Finished') application = keys.applicationSecrets();
  }
  return {
    'c hs traffic': toHex(handshake.client),
    's hs traffic': toHex(handshake.server),
    'c ap traffic': toHex(application.client),
    's ap traffic': toHex(application.server),
    'res master': toHex(keys.resumptionSecret()),
  };
}

const { resumption: psk, ...simpleSecrets } = traces.simple.secrets;

describe('the traces of RFC 8448', () => {
  it('simple: gives every secret and Finished, and accepts the signature', () => {
    expect(replay(traces.simple)).toEqual(simpleSecrets);
  });

  it.each(['retried', 'clientAuthentication', 'compatibility'])('%s: does the same', (name) => {
    expect(replay(traces[name])).toEqual(traces[name].secrets);
  });

  it("resumed: derives the ticket's key, the binder and every secret", () => {
    const { nonce } = messages.parseNewSessionTicket(messagesOf(traces.simple, 'NewSessionTicket')[0]);
    expect(toHex(ticketPsk(SHA256, hex(simpleSecrets['res master']), nonce))).toBe(psk);
    expect(
      toHex(new KeySchedule(SHA256).binder(hex(psk), messagesOf(traces.resumed, 'ClientHello')[0])),
    ).toBe(traces.resumed.binder);
    expect(replay(traces.resumed, hex(psk))).toEqual(traces.resumed.secrets);
  });

  it('retried: reads the request, its cookie and the key shares', () => {
    const [request, hello] = messagesOf(traces.retried, 'ServerHello').map(messages.parseServerHello);
    const second = messages.parseClientHello(messagesOf(traces.retried, 'ClientHello')[1]);
    expect(toHex(request.random)).toBe(toHex(messages.RETRY_RANDOM));
    expect(request.extensions.get(REQUESTED_GROUP)).toBe(GROUPS['P-256'].id);
    expect(second.extensions.require(COOKIE)).toEqual(request.extensions.require(COOKIE));
    expect(second.extensions.get(SERVER_NAME)).toBe('server');
    expect(toHex(second.extensions.get(OFFERED_SHARES)[0].publicKey)).toBe(
      traces.retried.shares.client.publicKey,
    );
    expect(toHex(hello.extensions.get(SELECTED_SHARE).publicKey)).toBe(
      traces.retried.shares.server.publicKey,
    );
  });
});
