/** A client's offer of early data (RFC 8446 §4.2.10). */
import type { CipherSuite } from '../crypto/suites.ts';
import { protocolError } from './alerts.ts';
import { logEarlySecret } from './key-log.ts';
import { earlySecret } from './key-schedule.ts';
import type { Settings } from './options.ts';
import { type SavedSession, suits } from './saved-session.ts';
import type { EarlyTransport, TlsTransport } from './session.ts';

interface EarlySettings extends Settings {
  readonly approve: ((chain: readonly Uint8Array[]) => void) | undefined;
}

export class EarlyOffer {
  readonly session: SavedSession;
  readonly suite: CipherSuite;
  readonly transport: EarlyTransport;

  constructor(session: SavedSession, suite: CipherSuite, transport: EarlyTransport) {
    this.session = session;
    this.suite = suite;
    this.transport = transport;
  }

  /** Nothing, unless the user, the ticket and the transport all allow it. */
  static of(settings: EarlySettings, session: SavedSession, transport: TlsTransport): EarlyOffer | undefined {
    const early = settings.earlyData ? transport.useEarlyData?.() : undefined;
    if (!early?.recall(session.transportState)) return undefined;
    const suite = settings.suites.find(({ id }) => id === session.earlySuite);
    if (!suite || !suits(session, suite) || !settings.alpn.includes(session.alpn)) return undefined;
    try {
      settings.approve?.(session.chain);
    } catch {
      // The handshake asks again, and reports the refusal.
      return undefined;
    }
    return new EarlyOffer(session, suite, early);
  }

  begin(hello: Uint8Array, random: Uint8Array, { keyLog }: Settings): void {
    const secret = earlySecret(this.suite.hash, this.session.psk, hello);
    logEarlySecret(keyLog, random, secret);
    this.transport.begin(this.suite.name, secret);
  }

  settle(isAccepted: boolean, chosen: { resumed: boolean; suite: CipherSuite; alpn: string }): void {
    const isSameProtocol = chosen.alpn === this.session.alpn;
    if (isAccepted && !(chosen.resumed && chosen.suite === this.suite && isSameProtocol))
      throw protocolError('illegal_parameter', "the server took early data, but not on its ticket's terms");
    this.transport.settle(isAccepted, isSameProtocol);
  }
}
