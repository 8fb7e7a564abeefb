/** The client's side of a handshake (RFC 8446 §2). */
import { EMPTY, equalBytes } from '../common/bytes.ts';
import { SYSTEM } from '../common/platform.ts';
import { VERSION_1 } from '../crypto/keys.ts';
import type { CipherSuite } from '../crypto/suites.ts';
import * as ext from './extensions.ts';
import { expect, type Steps, TlsSession, type TlsSessionFactory } from './handshake.ts';
import { logEarlySecret, logSecrets } from './key-log.ts';
import { checkFinished, earlySecret, KeySchedule, ticketPsk, type TrafficSecrets } from './key-schedule.ts';
import * as messages from './messages.ts';
import { refuseUnsupported, UNSUPPORTED_BY_CLIENTS } from './node-options.ts';
import { type ClientSettings, MAX_ECHO_LENGTH, Offer } from './offer.ts';
import { settingsFrom, type TlsOptions, warnIfRejected } from './options.ts';
import {
  type Authentication,
  decodeSession,
  encodeSession,
  NO_EARLY_DATA,
  type SavedSession,
} from './saved-session.ts';
import {
  APPLICATION,
  HANDSHAKE,
  illegalParameter,
  INITIAL,
  invalidOption,
  type Level,
  protocolError,
  QUIC_EARLY_DATA_SIZE,
  TlsError,
  type TlsTransport,
  TransportViolation,
} from './session.ts';
import { checkTranscriptSignature, signTranscript } from './signatures.ts';
import { MAX_TICKET_LIFETIME_SECONDS } from './tickets.ts';
import { hasIdentity, type IdentityOptions, recallIdentity } from './x509/identity.ts';
import { canonicalHost, type IdentityCheck, identityRules, runIdentityCheck } from './x509/names.ts';
import { trustFrom, type TrustOptions } from './x509/trust.ts';

export interface ClientTlsOptions extends TlsOptions, TrustOptions, Omit<IdentityOptions, 'ca'> {
  /** The host name or IP address that the server's certificate must be for. */
  servername: string;
  /** As in node:tls, it replaces the check of that name. It is also asked on resuming, before early data, and when `insecure`. */
  checkServerIdentity?: IdentityCheck;
  /** From `onSession`. Ignored if expired, or made for another server name or `cert`, or under other trust settings. */
  session?: Uint8Array;
  /** Is given what a later connection needs to resume this one. Keep it secret, and use it once. */
  onSession?: (session: Uint8Array) => void;
}

/** Above OpenSSL's limit for a certificate chain, which is 100 KiB. */
const MAX_MESSAGE_LENGTH = 128 * 1024;
/** A ticket of a few bytes costs a copy of the whole chain. Servers send two or so. */
const MAX_TICKETS = 32;

type Ticket = messages.NewSessionTicket & { readonly allowsEarlyData: boolean };

/** What turns a ticket into a session. */
interface Resumable {
  readonly suite: CipherSuite;
  readonly alpn: string;
  /** Empty if nobody wants sessions. */
  readonly secret: Uint8Array;
  readonly server: Authentication;
  readonly quicVersion: number;
}

/** Throws at once if the options cannot work. Cheap enough to call for each connection. */
export function clientTls(options: ClientTlsOptions, platform = SYSTEM): TlsSessionFactory {
  const settings = clientSettings(options, platform);
  return (transport) =>
    new TlsSession((outcome) => clientSteps(settings, transport, outcome), transport, MAX_MESSAGE_LENGTH);
}

/** What the options ask of a handshake, whether it is ours or, over TCP, Node's. */
export function clientSettings(options: ClientTlsOptions, platform = SYSTEM): ClientSettings {
  refuseUnsupported(options, UNSUPPORTED_BY_CLIENTS);
  const host = canonicalHost(options.servername, 'servername');
  const trust = trustFrom(options);
  const identity = hasIdentity(options) ? recallIdentity(options) : undefined;
  const scope = `${host} ${trust.id}${identity ? ` as ${identity.chain[0].fingerprint256}` : ''}`;
  const { session, onSession, checkServerIdentity } = options;
  if (session && !(session instanceof Uint8Array))
    throw invalidOption('session must be the bytes that onSession was given.');
  for (const [name, value] of Object.entries({ onSession, checkServerIdentity }))
    if (value !== undefined && typeof value !== 'function')
      throw invalidOption(`${name} must be a function.`);

  const { checksName, ownCheck } = identityRules(checkServerIdentity, trust.verifies);
  const verify: ClientSettings['verify'] = (chain) => trust.check(chain, checksName ? host : undefined);
  return {
    ...settingsFrom(options, 'client', platform),
    host,
    identity,
    verifies: trust.verifies,
    verify,
    warmUp: trust.warmUp,
    approve: ownCheck && ((chain) => runIdentityCheck(ownCheck, host, trust.describe(chain))),
    scope,
    session: session ? ifStillTrusted(decodeSession(session, scope), verify) : undefined,
    onSession: onSession && warnIfRejected('onSession', onSession),
  };
}

/** The roots may have changed since: resuming must never admit a server that a full handshake would refuse. */
function ifStillTrusted(
  session: SavedSession | undefined,
  verify: ClientSettings['verify'],
): SavedSession | undefined {
  try {
    if (session) verify(session.chain);
    return session;
  } catch (error) {
    if (error instanceof TlsError) return undefined;
    throw error;
  }
}

function* clientSteps(settings: ClientSettings, transport: TlsTransport, outcome: TlsSession): Steps<never> {
  const resumable = yield* handshake(settings, transport, outcome);
  for (let count = 0; ; count++) {
    const ticket = checkTicket(yield expect(APPLICATION, 'NewSessionTicket', 'CertificateRequest'));
    const { onSession } = settings;
    const session = onSession && count < MAX_TICKETS && sessionFrom(settings, resumable, ticket);
    if (!session) continue;
    const save = (): void =>
      onSession(encodeSession({ ...session, transportState: transport.remember?.() ?? EMPTY }));
    if (settings.earlyData) outcome.saveAgain = save;
    save();
  }
}

function* handshake(
  settings: ClientSettings,
  transport: TlsTransport,
  outcome: TlsSession,
): Steps<Resumable> {
  const offer = new Offer(settings, transport);
  outcome.serverName = offer.serverName;
  outcome.warmUp = settings.warmUp;
  const { early } = offer;
  const firstHello = offer.clientHello();
  transport.send(INITIAL, firstHello);
  if (early) {
    outcome.alpn = early.session.alpn;
    outcome.cipherSuite = early.suite.name;
    outcome.setPeerChain(early.session.chain);
    const secret = earlySecret(early.suite.hash, early.session.psk, firstHello);
    logEarlySecret(settings.keyLog, offer.random, secret);
    early.transport.begin(early.suite.name, secret);
  }
  const { hello, suite, keys } = yield* exchangeHellos(offer, firstHello, transport);
  const send = (message: Uint8Array): void => {
    keys.add(message);
    transport.send(HANDSHAKE, message);
  };
  const install = (level: Level, secrets: TrafficSecrets): void => {
    logSecrets(settings.keyLog, level, offer.random, secrets);
    transport.installSecrets(level, suite.name, secrets.server, secrets.client);
  };

  const { shared, group, session } = offer.accept(hello.extensions, suite);
  outcome.cipherSuite = suite.name;
  outcome.group = group;
  outcome.resumed = session !== undefined;
  const secrets = keys.handshakeSecrets(shared, session?.psk);
  install(HANDSHAKE, secrets);

  const encryptedExtensions = yield expect(HANDSHAKE, 'EncryptedExtensions');
  keys.add(encryptedExtensions);
  const answers = messages.parseEncryptedExtensions(encryptedExtensions);
  answers.allowOnly(
    [ext.SERVER_NAME, ext.SUPPORTED_GROUPS, ext.ALPN, ext.TRANSPORT_PARAMETERS, ext.EARLY_DATA_USED],
    offer.extensionTypes,
  );
  // RFC 6066 §3
  if (answers.get(ext.SERVER_NAME) !== undefined)
    throw illegalParameter('the server sent a server_name of its own');
  const alpn = (outcome.alpn = offer.chosenProtocol(answers));
  if (early) {
    const isAccepted = answers.get(ext.EARLY_DATA_USED) ?? false;
    const isSameProtocol = alpn === early.session.alpn;
    if (isAccepted && !(session && suite === early.suite && isSameProtocol))
      throw illegalParameter("the server took early data, but not on its ticket's terms");
    early.transport.settle(isAccepted, isSameProtocol);
  }
  transport.acceptPeerParameters(answers.require(ext.TRANSPORT_PARAMETERS));

  const { server, requestedSchemes } = session
    ? { server: session, requestedSchemes: undefined }
    : yield* authenticateServer(settings, offer, keys);
  outcome.setPeerChain(server.chain);
  outcome.authorized = settings.verifies;

  const finished = yield expect(HANDSHAKE, 'Finished');
  checkFinished(finished, keys.finished(secrets.server));
  keys.add(finished);
  settings.approve?.(server.chain);
  const applicationSecrets = keys.applicationSecrets();

  if (requestedSchemes) proveIdentity(settings, requestedSchemes, keys, send);
  send(keys.finished(secrets.client));
  install(APPLICATION, applicationSecrets);
  transport.complete();
  const secret = settings.onSession ? keys.resumptionSecret() : EMPTY;
  keys.wipe();
  return { suite, alpn, secret, server, quicVersion: transport.versions?.negotiated ?? VERSION_1 };
}

/** Takes the answer to the ClientHello that was `sent`, and sends a second if the server asks for one (RFC 8446 §4.1.4). */
function* exchangeHellos(
  offer: Offer,
  sent: Uint8Array,
  transport: TlsTransport,
): Steps<{ hello: messages.ServerHello; suite: CipherSuite; keys: KeySchedule }> {
  let received = yield expect(INITIAL, 'ServerHello');
  offer.early?.transport.discardKeys();
  let hello = messages.parseServerHello(received);
  const suite = offer.chosenSuite(hello);
  const keys = new KeySchedule(suite.hash);

  if (equalBytes(hello.random, messages.RETRY_RANDOM)) {
    offer.amend(hello.extensions);
    keys.addRetry(sent, received);
    sent = offer.clientHello({ suite, keys });
    transport.send(INITIAL, sent);
    received = yield expect(INITIAL, 'ServerHello');
    hello = messages.parseServerHello(received);
    if (equalBytes(hello.random, messages.RETRY_RANDOM))
      throw protocolError('unexpected_message', 'a second HelloRetryRequest came');
    if (offer.chosenSuite(hello) !== suite) throw illegalParameter('the server changed its cipher suite');
  }
  keys.add(sent);
  keys.add(received);
  return { hello, suite, keys };
}

function* authenticateServer(
  { verify }: ClientSettings,
  offer: Offer,
  keys: KeySchedule,
): Steps<{ server: Authentication; requestedSchemes: readonly number[] | undefined }> {
  let message = yield expect(HANDSHAKE, 'Certificate', 'CertificateRequest');
  let requestedSchemes: readonly number[] | undefined;
  if (message[0] === messages.MessageType.CertificateRequest) {
    requestedSchemes = messages.parseCertificateRequest(message).require(ext.SIGNATURE_ALGORITHMS);
    keys.add(message);
    message = yield expect(HANDSHAKE, 'Certificate');
  }
  const entries = messages.parseCertificate(message);
  for (const { extensions } of entries) extensions.allowOnly([], offer.extensionTypes);
  const { key, ...server } = verify(entries.map(({ der }) => der));
  keys.add(message);

  const proof = yield expect(HANDSHAKE, 'CertificateVerify');
  checkTranscriptSignature(messages.parseCertificateVerify(proof), key, keys.transcriptHash());
  keys.add(proof);
  return { server, requestedSchemes };
}

/** RFC 8446 §4.4.2: having no certificate that suits, we say so, and the server decides. */
function proveIdentity(
  { identity }: ClientSettings,
  requested: readonly number[],
  keys: KeySchedule,
  send: (message: Uint8Array) => void,
): void {
  const scheme = identity?.schemes.find(({ id }) => requested.includes(id));
  if (!identity || !scheme) return send(messages.buildCertificate([]));
  send(identity.certificateMessage);
  send(
    messages.buildCertificateVerify(signTranscript(scheme, identity.key, keys.transcriptHash(), 'client')),
  );
}

function checkTicket(message: Uint8Array): Ticket {
  // RFC 9001 §4.4
  if (message[0] === messages.MessageType.CertificateRequest)
    throw new TransportViolation('a CertificateRequest came after the handshake');
  const { extensions, ...ticket } = messages.parseNewSessionTicket(message);
  const size = extensions.get(ext.EARLY_DATA);
  if (size !== undefined && size !== QUIC_EARLY_DATA_SIZE)
    throw new TransportViolation('a ticket limits the size of early data');
  return { ...ticket, allowsEarlyData: size !== undefined };
}

function sessionFrom(
  { scope, platform }: ClientSettings,
  { suite, alpn, secret, server, quicVersion }: Resumable,
  { lifetimeSeconds, ageAdd, nonce, ticket, allowsEarlyData }: Ticket,
): Omit<SavedSession, 'transportState'> | undefined {
  if (lifetimeSeconds === 0 || ticket.length > MAX_ECHO_LENGTH) return undefined;
  const receivedAt = platform.wallClock();
  const expiresAt = receivedAt + 1000 * Math.min(lifetimeSeconds, MAX_TICKET_LIFETIME_SECONDS);
  const psk = ticketPsk(suite.hash, secret, nonce);
  const earlySuite = allowsEarlyData ? suite.id : NO_EARLY_DATA;
  return { ...server, scope, psk, ticket, ageAdd, receivedAt, expiresAt, earlySuite, alpn, quicVersion };
}
