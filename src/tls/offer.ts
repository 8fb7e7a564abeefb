/** What a client offers in its ClientHello, and whether an answer is among those things. */
import { isIP } from 'node:net';
import { equalBytes, readU16 } from '../common/bytes.ts';
import type { CipherSuite } from '../crypto/suites.ts';
import type { KeyPair } from '../crypto/public-key.ts';
import * as ext from './extensions.ts';
import { type Group, sharedSecret } from './key-exchange.ts';
import { KeySchedule } from './key-schedule.ts';
import { buildClientHello, RANDOM_LENGTH, type ServerHello } from './messages.ts';
import type { Settings } from './options.ts';
import { isFresh, type SavedSession, suits } from './saved-session.ts';
import {
  Alert,
  type EarlyTransport,
  type GroupName,
  illegalParameter,
  protocolError,
  TlsError,
  type TlsTransport,
} from './session.ts';
import { OFFERED_SCHEMES } from './signatures.ts';
import { utf8 } from './wire.ts';
import type { Identity } from './x509/identity.ts';
import type { Verdict } from './x509/trust.ts';

export interface ClientSettings extends Settings {
  readonly host: string;
  /** Shown to a server that asks. */
  readonly identity: Identity | undefined;
  readonly verifies: boolean;
  /** Judges the server's chain, or throws. */
  readonly verify: (chain: readonly Uint8Array[]) => Verdict;
  /** See `Trust.warmUp`. */
  readonly warmUp: (() => void) | undefined;
  /** The user's own say, once the server has proved that the chain is its own. Throws to refuse. */
  readonly approve: ((chain: readonly Uint8Array[]) => void) | undefined;
  /** See `SavedSession.scope`. */
  readonly scope: string;
  readonly session: SavedSession | undefined;
  readonly onSession: ((session: Uint8Array) => void) | undefined;
}

interface EarlyOffer {
  readonly session: SavedSession;
  readonly suite: CipherSuite;
  readonly transport: EarlyTransport;
}

/** The longest ticket or cookie that we send back. Both must fit in a ClientHello's 64 KiB of extensions. */
export const MAX_ECHO_LENGTH = 24 * 1024;

const idsOf = (items: readonly { id: number }[]): number[] => items.map(({ id }) => id);

/** Nothing, unless the user, the ticket and the transport all allow it. */
function earlyOffer(
  settings: ClientSettings,
  session: SavedSession,
  carrier: TlsTransport,
): EarlyOffer | undefined {
  const transport = settings.earlyData ? carrier.useEarlyData?.() : undefined;
  if (!transport?.recall(session.transportState)) return undefined;
  const suite = settings.suites.find(({ id }) => id === session.earlySuite);
  if (!suite || !suits(session, suite) || !settings.alpn.includes(session.alpn)) return undefined;
  try {
    settings.approve?.(session.chain);
    return { session, suite, transport };
  } catch {
    // The handshake asks again, and reports the refusal.
    return undefined;
  }
}

export class Offer {
  readonly random: Uint8Array;
  /** RFC 6066 §3: an address is never sent as a server name. */
  readonly serverName: string | undefined;
  /** The types of the extensions in the last ClientHello. */
  extensionTypes: number[] = [];
  /** The offer of early data (RFC 8446 §4.2.10), which only the first ClientHello makes. */
  readonly early: EarlyOffer | undefined;

  readonly #settings: ClientSettings;
  readonly #transportParameters: Uint8Array;
  #shares: { group: Group; keyPair: KeyPair }[];
  #session: SavedSession | undefined;
  #cookie: Uint8Array | undefined;

  constructor(settings: ClientSettings, transport: TlsTransport) {
    const { session, platform } = settings;
    this.#settings = settings;
    this.random = platform.randomBytes(RANDOM_LENGTH);
    const isUsable = session && isFresh(session, platform.wallClock());
    if (isUsable && (transport.versions?.startIn(session.quicVersion) ?? true)) this.#session = session;
    this.#transportParameters = transport.localParameters();
    this.serverName = isIP(settings.host) ? undefined : settings.host;
    // A server that lacks the hybrid group is spared a round trip.
    const sent = settings.groups.slice(0, settings.groups[0].name === 'X25519MLKEM768' ? 2 : 1);
    this.#shares = sent.map((group) => ({ group, keyPair: group.generate() }));
    this.early = this.#session && earlyOffer(settings, this.#session, transport);
  }

  /** After a HelloRetryRequest, `retried` has the suite that it chose and the transcript so far. */
  clientHello(retried?: { suite: CipherSuite; keys: KeySchedule }): Uint8Array {
    const session = this.#session;
    const suite =
      session && (retried ? [retried.suite] : this.#settings.suites).find((one) => suits(session, one));
    if (!suite) {
      this.#session = undefined;
      return this.#build(undefined, false);
    }
    // RFC 8446 §4.2.11.2: the binder ends the message, and covers what comes before it.
    const obfuscatedAge = (this.#settings.platform.wallClock() - session.receivedAt + session.ageAdd) >>> 0;
    const binders = [new Uint8Array(session.psk.length)];
    const identities = [{ ticket: session.ticket, obfuscatedAge }];
    const hello = this.#build({ identities, binders }, this.early !== undefined && !retried);
    const keys = retried?.keys ?? new KeySchedule(suite.hash);
    hello.set(
      keys.binder(session.psk, hello.subarray(0, -ext.bindersLength(binders))),
      hello.length - session.psk.length,
    );
    return hello;
  }

  #build(psks: ext.OfferedPsks | undefined, offersEarlyData: boolean): Uint8Array {
    const { suites, groups, alpn, onSession } = this.#settings;
    const shares = this.#shares.map(({ group, keyPair }) => ({
      group: group.id,
      publicKey: keyPair.publicKey,
    }));
    const extensions = [
      ext.encode(ext.SERVER_NAME, this.serverName),
      ext.encode(ext.OFFERED_VERSIONS, [ext.TLS_1_3]),
      ext.encode(ext.SUPPORTED_GROUPS, idsOf(groups)),
      ext.encode(ext.SIGNATURE_ALGORITHMS, OFFERED_SCHEMES),
      ext.encode(ext.ALPN, alpn.map(utf8)),
      ext.encode(ext.OFFERED_SHARES, shares),
      ext.encode(ext.TRANSPORT_PARAMETERS, this.#transportParameters),
      ext.encode(ext.COOKIE, this.#cookie),
      ext.encode(ext.PSK_MODES, onSession || this.#settings.session ? [ext.PSK_DHE_KE] : undefined),
      ext.encode(ext.EARLY_DATA_USED, offersEarlyData || undefined),
      ext.encode(ext.OFFERED_PSKS, psks),
    ].filter((encoded) => encoded.length > 0);
    this.extensionTypes = extensions.map((encoded) => readU16(encoded, 0));
    return buildClientHello(this.random, idsOf(suites), extensions);
  }

  /** Checks what a ServerHello and a HelloRetryRequest have in common (RFC 8446 §4.1.3). */
  chosenSuite({ suite: chosen, extensions }: ServerHello): CipherSuite {
    const version = extensions.get(ext.SELECTED_VERSION);
    if (version !== ext.TLS_1_3) {
      throw protocolError(
        version === undefined ? 'protocol_version' : 'illegal_parameter',
        'the server did not choose TLS 1.3',
      );
    }
    const suite = this.#settings.suites.find(({ id }) => id === chosen);
    if (!suite) throw illegalParameter('the server chose a cipher suite that was not offered');
    return suite;
  }

  /** Changes the offer as a HelloRetryRequest asks (RFC 8446 §4.1.4). */
  amend(request: ext.Extensions): void {
    request.allowOnly(
      [ext.SELECTED_VERSION, ext.REQUESTED_GROUP, ext.COOKIE],
      [...this.extensionTypes, ext.COOKIE.type],
    );
    this.#cookie = request.get(ext.COOKIE);
    if (this.#cookie && this.#cookie.length > MAX_ECHO_LENGTH)
      throw illegalParameter(`its cookie is over ${MAX_ECHO_LENGTH} bytes`);
    const requested = request.get(ext.REQUESTED_GROUP);
    if (requested === undefined) {
      if (this.#cookie) return;
      throw illegalParameter('HelloRetryRequest asks for no change');
    }
    const group = this.#settings.groups.find(({ id }) => id === requested);
    if (!group || this.#shares.some((sent) => sent.group === group))
      throw illegalParameter('HelloRetryRequest asks for a group that was not offered, or was sent');
    this.#shares = [{ group, keyPair: group.generate() }];
  }

  /** The shared secret of a ServerHello, and the session that it resumes, if any. */
  accept(
    answers: ext.Extensions,
    suite: CipherSuite,
  ): { shared: Uint8Array; group: GroupName; session: SavedSession | undefined } {
    answers.allowOnly([ext.SELECTED_VERSION, ext.SELECTED_SHARE, ext.SELECTED_PSK], this.extensionTypes);
    const share = answers.require(ext.SELECTED_SHARE);
    const ours = this.#shares.find(({ group }) => group.id === share.group);
    if (!ours) throw illegalParameter('its key share is of another group');
    const index = answers.get(ext.SELECTED_PSK);
    const session = index === 0 ? this.#session : undefined;
    if (index !== undefined && !(session && suits(session, suite)))
      throw illegalParameter('the server resumed a session that was not offered with its suite');
    return { shared: sharedSecret(ours.keyPair, share.publicKey), group: ours.group.name, session };
  }

  /** RFC 9001 §8.1. */
  chosenProtocol(answers: ext.Extensions): string {
    const chosen = answers.get(ext.ALPN) ?? [];
    const { alpn } = this.#settings;
    const protocol = alpn.find((ours) => chosen.length === 1 && equalBytes(utf8(ours), chosen[0]));
    if (protocol !== undefined) return protocol;
    throw new TlsError(
      Alert.no_application_protocol,
      'ERR_TLS_NO_APPLICATION_PROTOCOL',
      `the server chose no application protocol of ours (${alpn.join(', ')}). Enable one on both sides.`,
    );
  }
}
