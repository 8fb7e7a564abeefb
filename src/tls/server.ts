/** The server's side of a handshake (RFC 8446 §2). */
import { concat, EMPTY, equalBytes } from '../common/bytes.ts';
import { randomInt, SYSTEM } from '../common/platform.ts';
import type { Secret } from '../crypto/keyring.ts';
import type { CipherSuite } from '../crypto/suites.ts';
import { type Client, ClientAuth, type ClientAuthOptions } from './client-auth.ts';
import * as ext from './extensions.ts';
import { awaited, expect, type Steps, TlsSession, type TlsSessionFactory } from './handshake.ts';
import { answerShare, type Group } from './key-exchange.ts';
import { logEarlySecret, logSecrets } from './key-log.ts';
import {
  checkFinished,
  earlySecret,
  equalSecrets,
  KeySchedule,
  ticketPsk,
  type TrafficSecrets,
} from './key-schedule.ts';
import * as messages from './messages.ts';
import { refuseUnsupported, UNSUPPORTED_BY_SERVERS } from './node-options.ts';
import { type Settings, settingsFrom, type TlsOptions } from './options.ts';
import {
  Alert,
  APPLICATION,
  HANDSHAKE,
  illegalParameter,
  INITIAL,
  type Level,
  protocolError,
  QUIC_EARLY_DATA_SIZE,
  TlsError,
  type TlsTransport,
  TransportViolation,
} from './session.ts';
import { type SignatureScheme, signTranscript } from './signatures.ts';
import { AntiReplay, Tickets } from './tickets.ts';
import { utf8 } from './wire.ts';
import { type CertificateOptions, CertificateStore } from './x509/store.ts';

export interface ServerTlsOptions extends TlsOptions, CertificateOptions, ClientAuthOptions {
  /** Seconds for which a client may resume a session. Default 86,400. */
  sessionTimeout?: number;
  /**
   * 32 or more random bytes. Servers that share them accept each other's tickets and tokens, restarts included.
   * During a change, list two: the first makes, and both are accepted. Default: the server's own, in memory.
   */
  secret?: Secret;
}

interface ServerSettings extends Settings {
  /** Those of `alpn`, as they are sent. */
  readonly protocols: readonly Uint8Array[];
  readonly certificates: CertificateStore;
  /** Absent unless clients are asked for certificates. */
  readonly clientAuth: ClientAuth | undefined;
  readonly tickets: Tickets;
  /** Absent unless early data is wanted. */
  readonly antiReplay: AntiReplay | undefined;
}

/** What a server chooses from a ClientHello (RFC 8446 §4.1.1). */
interface Choice {
  readonly message: Uint8Array;
  readonly hello: messages.ClientHello;
  readonly suite: CipherSuite;
  readonly group: Group;
  /** Absent if the client knows the group but sent no share of it. */
  readonly peerKey: Uint8Array | undefined;
  readonly alpn: string;
  readonly protocol: Uint8Array;
  readonly serverName: string | undefined;
}

/** Several times a ClientHello with post-quantum key shares and a ticket. */
const MAX_MESSAGE_LENGTH = 32 * 1024;
/** Each costs a decryption, and clients offer one. */
const MAX_TICKETS_TRIED = 4;
/** A ticket holds its client's chain, and must fit in a ClientHello. */
const MAX_RESUMABLE_CHAIN_LENGTH = 16 * 1024;

const VERSION_EXTENSION = ext.encode(ext.SELECTED_VERSION, ext.TLS_1_3);

/** Throws at once if the options cannot work. Its sessions resume the tickets of all who share its secret. */
export function serverTls(
  options: ServerTlsOptions,
  certificates?: CertificateStore,
  platform = SYSTEM,
): TlsSessionFactory {
  refuseUnsupported(options, UNSUPPORTED_BY_SERVERS);
  const common = settingsFrom(options, 'server', platform);
  const settings: ServerSettings = {
    ...common,
    protocols: common.alpn.map(utf8),
    certificates: certificates ?? new CertificateStore(options),
    clientAuth: ClientAuth.from(options),
    tickets: new Tickets(options.sessionTimeout || undefined, options.secret, platform),
    antiReplay: options.earlyData ? new AntiReplay(undefined, platform) : undefined,
  };
  return (transport) =>
    new TlsSession((outcome) => serverSteps(settings, transport, outcome), transport, MAX_MESSAGE_LENGTH);
}

function* serverSteps(settings: ServerSettings, transport: TlsTransport, outcome: TlsSession): Steps<never> {
  yield* handshake(settings, transport, outcome);
  // RFC 9001 §6: not even KeyUpdate may follow.
  for (;;) yield expect(APPLICATION);
}

function* handshake(settings: ServerSettings, transport: TlsTransport, outcome: TlsSession): Steps<void> {
  const { choice, peerKey, keys } = yield* receiveClientHello(settings, transport);
  const { hello, suite, group } = choice;
  const send = (level: Level, message: Uint8Array): void => {
    keys.add(message);
    transport.send(level, message);
  };
  const install = (level: Level, secrets: TrafficSecrets): void => {
    logSecrets(settings.keyLog, level, hello.random, secrets);
    transport.installSecrets(level, suite.name, secrets.client, secrets.server);
  };

  // Also when resuming, since a lookup may refuse the name.
  const chosen = settings.certificates.choose(choice.serverName);
  const identity = chosen instanceof Promise ? yield* awaited(INITIAL, chosen) : chosen;
  const resumption = acceptTicket(settings, choice, keys, transport);
  const early = resumption?.admitsEarlyData ? transport.useEarlyData?.() : undefined;
  const scheme = resumption ? undefined : chooseScheme(identity.schemes, hello);
  transport.acceptPeerParameters(hello.extensions.require(ext.TRANSPORT_PARAMETERS));
  keys.add(choice.message);
  outcome.alpn = choice.alpn;
  outcome.serverName = choice.serverName;
  outcome.cipherSuite = suite.name;
  outcome.group = group.name;
  outcome.resumed = resumption !== undefined;

  const { publicKey, shared } = answerShare(group, peerKey);
  const random = settings.platform.randomBytes(messages.RANDOM_LENGTH);
  const serverHello = messages.buildServerHello(random, suite.id, [
    VERSION_EXTENSION,
    ext.encode(ext.SELECTED_SHARE, { group: group.id, publicKey }),
    ext.encode(ext.SELECTED_PSK, resumption?.index),
  ]);
  send(INITIAL, serverHello);
  const secrets = keys.handshakeSecrets(shared, resumption?.psk);
  install(HANDSHAKE, secrets);

  const answers = [
    ext.encode(ext.ALPN, [choice.protocol]),
    ext.encode(ext.TRANSPORT_PARAMETERS, transport.localParameters()),
    ext.encode(ext.EARLY_DATA_USED, early && true),
  ];
  send(HANDSHAKE, messages.buildEncryptedExtensions(answers));
  if (scheme) {
    const { certificateMessage, key } = identity;
    if (settings.clientAuth) send(HANDSHAKE, settings.clientAuth.request);
    send(HANDSHAKE, certificateMessage);
    send(HANDSHAKE, messages.buildCertificateVerify(signTranscript(scheme, key, keys.transcriptHash())));
  }
  send(HANDSHAKE, keys.finished(secrets.server));
  install(APPLICATION, keys.applicationSecrets());

  const client = resumption
    ? resumption.client
    : settings.clientAuth && (yield* settings.clientAuth.authenticate(keys));
  if (client) {
    outcome.setPeerChain(client.chain);
    outcome.authorized = client.authorized;
  }
  const clientFinished = keys.finished(secrets.client);
  keys.add(clientFinished);
  if (early && resumption) {
    const secret = earlySecret(suite.hash, resumption.psk, choice.message);
    logEarlySecret(settings.keyLog, hello.random, secret);
    early.begin(suite.name, secret);
    // RFC 8446 §4.6.1: a client that has its answer from this flight may not stay for another.
    transport.send(APPLICATION, issueTicket(settings, choice, keys, client, transport));
  }

  checkFinished(yield expect(HANDSHAKE, 'Finished'), clientFinished);
  if (!early && canResume(choice, client))
    transport.send(APPLICATION, issueTicket(settings, choice, keys, client, transport));
  keys.wipe();
  transport.complete();
}

/** Asks for a second ClientHello if the first has no key share that we can use (RFC 8446 §4.1.4). */
function* receiveClientHello(
  settings: ServerSettings,
  transport: TlsTransport,
): Steps<{ choice: Choice; peerKey: Uint8Array; keys: KeySchedule }> {
  const first = negotiate(settings, yield expect(INITIAL, 'ClientHello'));
  const keys = new KeySchedule(first.suite.hash);
  if (first.peerKey) return { choice: first, peerKey: first.peerKey, keys };

  const request = messages.buildServerHello(messages.RETRY_RANDOM, first.suite.id, [
    VERSION_EXTENSION,
    ext.encode(ext.REQUESTED_GROUP, first.group.id),
  ]);
  keys.addRetry(first.message, request);
  transport.send(INITIAL, request);

  const second = negotiate(settings, yield expect(INITIAL, 'ClientHello'));
  if (
    !second.peerKey ||
    second.group !== first.group ||
    second.hello.extensions.require(ext.OFFERED_SHARES).length > 1
  ) {
    throw illegalParameter(`the second ClientHello must have just the ${first.group.name} key share`);
  }
  // RFC 8446 §4.2.10
  if (second.hello.extensions.types.includes(ext.EARLY_DATA.type))
    throw illegalParameter('the second ClientHello still offers early data');
  const unchanged =
    second.hello.suites.join() === first.hello.suites.join() &&
    second.alpn === first.alpn &&
    second.serverName === first.serverName &&
    equalBytes(second.hello.random, first.hello.random);
  if (!unchanged) throw illegalParameter('the second ClientHello differs from the first');
  return { choice: second, peerKey: second.peerKey, keys };
}

function nothingInCommon(code: string, what: string, ours: readonly (CipherSuite | Group)[]): TlsError {
  const names = ours.map(({ name }) => name).join(', ');
  const message = `the client offers no ${what} of ours (${names}). Enable one on both sides.`;
  return new TlsError(Alert.handshake_failure, code, message);
}

function negotiate({ suites, groups, alpn, protocols }: ServerSettings, message: Uint8Array): Choice {
  const hello = messages.parseClientHello(message);
  const { extensions } = hello;
  if (!extensions.get(ext.OFFERED_VERSIONS)?.includes(ext.TLS_1_3)) {
    throw protocolError('protocol_version', 'ClientHello does not offer TLS 1.3');
  }
  // RFC 9001 §8.4
  if (hello.sessionId.length > 0) throw new TransportViolation('ClientHello has a legacy session ID');

  const suite = suites.find(({ id }) => hello.suites.includes(id));
  if (!suite) throw nothingInCommon('ERR_TLS_NO_SHARED_CIPHER', 'cipher suite', suites);

  const supported = extensions.require(ext.SUPPORTED_GROUPS);
  const shares = extensions.require(ext.OFFERED_SHARES);
  const keyOf = ({ id }: Group): Uint8Array | undefined =>
    shares.find((share) => share.group === id)?.publicKey;
  const common = groups.filter(({ id }) => supported.includes(id));
  // A group that we like less is still better than another round trip.
  const group = common.find(keyOf) ?? common.at(0);
  if (!group) throw nothingInCommon('ERR_TLS_NO_SHARED_GROUP', 'key exchange group', groups);

  const offered = extensions.get(ext.ALPN) ?? [];
  const index = protocols.findIndex((ours) => offered.some((theirs) => equalBytes(ours, theirs)));
  if (index < 0) {
    const problem = `the client offers no application protocol of ours (${alpn.join(', ')}). Enable one on both sides.`;
    throw new TlsError(Alert.no_application_protocol, 'ERR_TLS_NO_APPLICATION_PROTOCOL', problem);
  }
  const serverName = extensions.get(ext.SERVER_NAME);
  return {
    message,
    hello,
    suite,
    group,
    peerKey: keyOf(group),
    alpn: alpn[index],
    protocol: protocols[index],
    serverName,
  };
}

function chooseScheme(ours: readonly SignatureScheme[], hello: messages.ClientHello): SignatureScheme {
  const offered = hello.extensions.require(ext.SIGNATURE_ALGORITHMS);
  const scheme = ours.find(({ id }) => offered.includes(id));
  if (scheme) return scheme;
  throw new TlsError(
    Alert.handshake_failure,
    'ERR_TLS_NO_SHARED_SIGNATURE',
    `the client cannot check the signature of a ${ours[0].key} key. A P-256 or RSA certificate suits every client.`,
  );
}

/** We resume only with a fresh key exchange, which keeps forward secrecy (RFC 8446 §4.2.9). */
function canResume({ hello }: Choice, client: Client | undefined): boolean {
  if (client && concat(client.chain).length > MAX_RESUMABLE_CHAIN_LENGTH) return false;
  return hello.extensions.get(ext.PSK_MODES)?.includes(ext.PSK_DHE_KE) ?? false;
}

/** RFC 8446 §4.2.11. A ticket that we cannot use means a full handshake, not an error. */
function acceptTicket(
  { tickets, antiReplay, clientAuth, platform }: ServerSettings,
  choice: Choice,
  keys: KeySchedule,
  { versions }: TlsTransport,
): { index: number; psk: Uint8Array; admitsEarlyData: boolean; client: Client | undefined } | undefined {
  const { extensions } = choice.hello;
  const offer = extensions.get(ext.OFFERED_PSKS);
  if (!offer) return undefined;
  if (extensions.types.at(-1) !== ext.OFFERED_PSKS.type || offer.binders.length !== offer.identities.length)
    throw illegalParameter('pre_shared_key must come last, with a binder for each ticket');
  if (!extensions.require(ext.PSK_MODES).includes(ext.PSK_DHE_KE)) return undefined;

  for (const [index, { ticket, obfuscatedAge }] of offer.identities.slice(0, MAX_TICKETS_TRIED).entries()) {
    const state = tickets.open(ticket, versions?.chosen);
    // A key's length tells its hash, which the suite must share.
    if (state?.psk.length !== choice.suite.hash.length || state.serverName !== (choice.serverName ?? ''))
      continue;
    const expected = keys.binder(state.psk, choice.message.subarray(0, -ext.bindersLength(offer.binders)));
    if (equalSecrets(offer.binders[index], expected)) {
      const client = clientAuth?.readmit(state.client, platform.wallClock());
      if (clientAuth && !client) return undefined;
      const isFirstUse = antiReplay?.spend(state.stamp, choice, obfuscatedAge) ?? false;
      const admitsEarlyData = isFirstUse && index === 0 && extensions.get(ext.EARLY_DATA_USED) !== undefined;
      return { index, psk: state.psk, admitsEarlyData, client };
    }
    throw new TlsError(
      Alert.decrypt_error,
      'ERR_TLS_BAD_BINDER',
      'the client offered a ticket whose key it does not hold.',
    );
  }
  return undefined;
}

function issueTicket(
  { tickets, antiReplay, platform }: ServerSettings,
  choice: Choice,
  keys: KeySchedule,
  client: Client | undefined,
  { versions }: TlsTransport,
): Uint8Array {
  const { suite, serverName = '' } = choice;
  // A connection gets one ticket, so an empty nonce is unique.
  const psk = ticketPsk(suite.hash, keys.resumptionSecret(), EMPTY);
  const ageAdd = randomInt(platform, 2 ** 32);
  const stamp = antiReplay?.issue(choice, ageAdd) ?? EMPTY;
  const ticket = tickets.seal({ psk, serverName, stamp, client }, versions?.negotiated);
  return messages.buildNewSessionTicket(
    { lifetimeSeconds: tickets.lifetimeSeconds, ageAdd, nonce: EMPTY, ticket },
    ext.encode(ext.EARLY_DATA, antiReplay && QUIC_EARLY_DATA_SIZE),
  );
}
