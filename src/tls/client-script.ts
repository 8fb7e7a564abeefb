/** The client's side of a handshake (RFC 8446 §2). */
import { X509Certificate } from 'node:crypto';
import { equalBytes } from '../common/bytes.ts';
import type { CipherSuite, Hash } from '../crypto/suites.ts';
import { protocolError } from './alerts.ts';
import {
  ALPN,
  EARLY_DATA,
  SERVER_NAME,
  SIGNATURE_ALGORITHMS,
  SUPPORTED_GROUPS,
  TRANSPORT_PARAMETERS,
} from './extensions.ts';
import { expect, type Outcome, type Script, type Steps } from './handshake.ts';
import { logSecrets } from './key-log.ts';
import { KeySchedule, ticketPsk, type TrafficSecrets } from './key-schedule.ts';
import {
  buildCertificate,
  MessageType,
  type NewSessionTicket,
  parseCertificate,
  parseCertificateRequest,
  parseCertificateVerify,
  parseEncryptedExtensions,
  parseNewSessionTicket,
  parseServerHello,
  RETRY_RANDOM,
  type ServerHello,
} from './messages.ts';
import { type ClientSettings, MAX_ECHO_LENGTH, Offer } from './offer.ts';
import { type Authentication, encodeSession } from './saved-session.ts';
import {
  APPLICATION,
  HANDSHAKE,
  INITIAL,
  type Level,
  type TlsTransport,
  TransportViolation,
} from './session.ts';
import { checkTranscriptSignature } from './signatures.ts';
import { MAX_TICKET_LIFETIME_SECONDS } from './tickets.ts';

/** A ticket of a few bytes costs a copy of the whole chain. Servers send two or so. */
const MAX_TICKETS = 32;
/** RFC 9001 §4.6.1: the only size that a ticket may allow for early data. */
const QUIC_EARLY_DATA_SIZE = 0xffffffff;

/** What turns a ticket into a session. */
interface Resumable {
  readonly hash: Hash;
  readonly secret: Uint8Array;
  readonly server: Authentication;
}

export function* clientScript(settings: ClientSettings, transport: TlsTransport, outcome: Outcome): Script {
  const resumable = yield* handshake(settings, transport, outcome);
  for (let count = 0; ; count++) {
    const ticket = checkTicket(yield expect(APPLICATION, 'NewSessionTicket', 'CertificateRequest'));
    if (count < MAX_TICKETS) saveSession(settings, resumable, ticket);
  }
}

function* handshake(settings: ClientSettings, transport: TlsTransport, outcome: Outcome): Steps<Resumable> {
  const offer = new Offer(settings, transport.localParameters());
  outcome.serverName = offer.serverName;
  const { hello, suite, keys } = yield* exchangeHellos(offer, transport);
  const send = (message: Uint8Array): void => {
    keys.add(message);
    transport.send(HANDSHAKE, message);
  };
  const install = (level: Level, secrets: TrafficSecrets): void => {
    logSecrets(settings.keyLog, level, offer.random, secrets);
    transport.installSecrets(level, suite.name, secrets.server, secrets.client);
  };

  const { shared, session } = offer.accept(hello.extensions, suite);
  outcome.cipherSuite = suite.name;
  outcome.resumed = session !== undefined;
  const secrets = keys.handshakeSecrets(shared, session?.psk);
  install(HANDSHAKE, secrets);

  const encryptedExtensions = yield expect(HANDSHAKE, 'EncryptedExtensions');
  keys.add(encryptedExtensions);
  const answers = parseEncryptedExtensions(encryptedExtensions);
  answers.allowOnly([SERVER_NAME, SUPPORTED_GROUPS, ALPN, TRANSPORT_PARAMETERS], offer.extensionTypes);
  // RFC 6066 §3
  if (answers.get(SERVER_NAME) !== undefined)
    throw protocolError('illegal_parameter', 'the server sent a server_name of its own');
  outcome.alpn = offer.chosenProtocol(answers);
  transport.acceptPeerParameters(answers.require(TRANSPORT_PARAMETERS));

  const { server, wantsCertificate } = session
    ? { server: session, wantsCertificate: false }
    : yield* authenticateServer(settings, offer, keys);
  outcome.certificates = parsedOnDemand(server.chain);

  const finished = yield expect(HANDSHAKE, 'Finished');
  keys.checkFinished(finished, secrets.server);
  keys.add(finished);
  settings.approve?.(server.chain);
  const applicationSecrets = keys.applicationSecrets();

  // RFC 8446 §4.4.2: having no certificate, we say so, and the server decides.
  if (wantsCertificate) send(buildCertificate([]));
  send(keys.finished(secrets.client));
  install(APPLICATION, applicationSecrets);
  transport.complete();
  return { hash: suite.hash, secret: keys.resumptionSecret(), server };
}

/** Sends a ClientHello, and a second if the server asks for one (RFC 8446 §4.1.4). */
function* exchangeHellos(
  offer: Offer,
  transport: TlsTransport,
): Steps<{ hello: ServerHello; suite: CipherSuite; keys: KeySchedule }> {
  let sent = offer.clientHello();
  transport.send(INITIAL, sent);
  let received = yield expect(INITIAL, 'ServerHello');
  let hello = parseServerHello(received);
  const suite = offer.chosenSuite(hello);
  const keys = new KeySchedule(suite.hash);

  if (equalBytes(hello.random, RETRY_RANDOM)) {
    offer.amend(hello.extensions);
    keys.addRetry(sent, received);
    sent = offer.clientHello({ suite, keys });
    transport.send(INITIAL, sent);
    received = yield expect(INITIAL, 'ServerHello');
    hello = parseServerHello(received);
    if (equalBytes(hello.random, RETRY_RANDOM))
      throw protocolError('unexpected_message', 'a second HelloRetryRequest came');
    if (offer.chosenSuite(hello) !== suite)
      throw protocolError('illegal_parameter', 'the server changed its cipher suite');
  }
  keys.add(sent);
  keys.add(received);
  return { hello, suite, keys };
}

function* authenticateServer(
  { verify }: ClientSettings,
  offer: Offer,
  keys: KeySchedule,
): Steps<{ server: Authentication; wantsCertificate: boolean }> {
  let message = yield expect(HANDSHAKE, 'Certificate', 'CertificateRequest');
  const wantsCertificate = message[0] === MessageType.CertificateRequest;
  if (wantsCertificate) {
    parseCertificateRequest(message).require(SIGNATURE_ALGORITHMS);
    keys.add(message);
    message = yield expect(HANDSHAKE, 'Certificate');
  }
  const entries = parseCertificate(message);
  for (const { extensions } of entries) extensions.allowOnly([], offer.extensionTypes);
  const { key, ...server } = verify(entries.map(({ der }) => der));
  keys.add(message);

  const proof = yield expect(HANDSHAKE, 'CertificateVerify');
  checkTranscriptSignature(parseCertificateVerify(proof), key, keys.transcriptHash());
  keys.add(proof);
  return { server, wantsCertificate };
}

function parsedOnDemand(chain: readonly Uint8Array[]): () => X509Certificate[] {
  let certificates: X509Certificate[] | undefined;
  return () => (certificates ??= chain.map((der) => new X509Certificate(der)));
}

function checkTicket(message: Uint8Array): NewSessionTicket {
  // RFC 9001 §4.4
  if (message[0] === MessageType.CertificateRequest) {
    throw new TransportViolation('a CertificateRequest came after the handshake');
  }
  const { extensions, ...ticket } = parseNewSessionTicket(message);
  if ((extensions.get(EARLY_DATA) ?? QUIC_EARLY_DATA_SIZE) !== QUIC_EARLY_DATA_SIZE) {
    throw new TransportViolation('a ticket limits the size of early data');
  }
  return ticket;
}

function saveSession(
  { scope, onSession }: ClientSettings,
  { hash, secret, server }: Resumable,
  { lifetimeSeconds, ageAdd, nonce, ticket }: NewSessionTicket,
): void {
  if (!onSession || lifetimeSeconds === 0 || ticket.length > MAX_ECHO_LENGTH) return;
  const receivedAt = Date.now();
  const expiresAt = receivedAt + 1000 * Math.min(lifetimeSeconds, MAX_TICKET_LIFETIME_SECONDS);
  const psk = ticketPsk(hash, secret, nonce);
  onSession(encodeSession({ ...server, scope, psk, ticket, ageAdd, receivedAt, expiresAt }));
}
