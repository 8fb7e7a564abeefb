import { clientScript } from './client-script.ts';
import { Handshake } from './handshake.ts';
import { canonicalHost } from './host.ts';
import type { ClientSettings } from './offer.ts';
import { invalidOption, settingsFrom, type TlsOptions } from './options.ts';
import type { Pem } from './pem.ts';
import { decodeSession } from './saved-session.ts';
import type { TlsSessionFactory } from './session.ts';
import { trustIn, trustInAnyone } from './trust.ts';

export interface ClientTlsOptions extends TlsOptions {
  /** The host name or IP address that the server's certificate must be for. */
  servername: string;
  /** The certificates to trust, as PEM, in place of Node's roots. */
  ca?: Pem | readonly Pem[];
  /** Accepts any certificate, which lets anyone on the path pose as the server. */
  insecure?: boolean;
  /** From `onSession`. Ignored if expired, or made for another server name or under other trust settings. */
  session?: Uint8Array;
  /** Is given what a later connection needs to resume this one. Keep it secret, and use it once. */
  onSession?: (session: Uint8Array) => void;
}

/** Above OpenSSL's limit for a certificate chain, which is 100 KiB. */
const MAX_MESSAGE_LENGTH = 128 * 1024;

/** Throws at once if the options cannot work. Cheap enough to call for each connection. */
export function clientTls(options: ClientTlsOptions): TlsSessionFactory {
  const host = canonicalHost(options.servername, 'servername');
  const trust = options.insecure === true ? trustInAnyone : trustIn(options.ca);
  const scope = `${host} ${trust.id}`;
  if (options.session !== undefined && !(options.session instanceof Uint8Array)) {
    throw invalidOption('session must be the bytes that onSession was given.');
  }
  if (options.onSession !== undefined && typeof options.onSession !== 'function')
    throw invalidOption('onSession must be a function.');
  const settings: ClientSettings = {
    ...settingsFrom(options),
    host,
    trust,
    scope,
    session: options.session && decodeSession(options.session, scope),
    onSession: options.onSession,
  };
  return (transport) =>
    new Handshake((outcome) => clientScript(settings, transport, outcome), MAX_MESSAGE_LENGTH);
}
