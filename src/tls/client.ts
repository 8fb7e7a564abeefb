import { SYSTEM } from '../common/platform.ts';
import { clientScript } from './client-script.ts';
import { Handshake } from './handshake.ts';
import { canonicalHost } from './host.ts';
import { hasIdentity, type IdentityOptions, recallIdentity } from './identity.ts';
import { refuseUnsupported, UNSUPPORTED_BY_CLIENTS } from './node-options.ts';
import type { ClientSettings } from './offer.ts';
import { settingsFrom, type TlsOptions } from './options.ts';
import { decodeSession, type SavedSession } from './saved-session.ts';
import { type IdentityCheck, identityRules, runIdentityCheck } from './server-identity.ts';
import { invalidOption, TlsError, type TlsSessionFactory } from './session.ts';
import { trustFrom, type TrustOptions } from './trust-options.ts';

export interface ClientTlsOptions extends TlsOptions, TrustOptions, Omit<IdentityOptions, 'ca'> {
  /** The host name or IP address that the server's certificate must be for. */
  servername: string;
  /** As in node:tls, it replaces the check of that name. It is also asked on resuming, and when `insecure`. */
  checkServerIdentity?: IdentityCheck;
  /** From `onSession`. Ignored if expired, or made for another server name or `cert`, or under other trust settings. */
  session?: Uint8Array;
  /** Is given what a later connection needs to resume this one. Keep it secret, and use it once. */
  onSession?: (session: Uint8Array) => void;
}

/** Above OpenSSL's limit for a certificate chain, which is 100 KiB. */
const MAX_MESSAGE_LENGTH = 128 * 1024;

/** Throws at once if the options cannot work. Cheap enough to call for each connection. */
export function clientTls(options: ClientTlsOptions, platform = SYSTEM): TlsSessionFactory {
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
  const settings: ClientSettings = {
    ...settingsFrom(options, 'client', platform),
    host,
    identity,
    verifies: trust.verifies,
    verify,
    approve: ownCheck && ((chain) => runIdentityCheck(ownCheck, host, trust.describe(chain))),
    scope,
    session: session ? ifStillTrusted(decodeSession(session, scope), verify) : undefined,
    onSession,
  };
  return (transport) =>
    new Handshake((outcome) => clientScript(settings, transport, outcome), transport, MAX_MESSAGE_LENGTH);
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
