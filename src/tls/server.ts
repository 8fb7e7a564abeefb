import { SYSTEM } from '../common/platform.ts';
import type { Secret } from '../crypto/keyring.ts';
import { ClientAuth, type ClientAuthOptions } from './certificates/client-auth.ts';
import { type CertificateOptions, CertificateStore } from './certificates/store.ts';
import { EarlyPasses } from './early-passes.ts';
import { Handshake } from './handshake.ts';
import { refuseUnsupported, UNSUPPORTED_BY_SERVERS } from './node-options.ts';
import { settingsFrom, type TlsOptions } from './options.ts';
import { serverScript, type ServerSettings } from './server-script.ts';
import type { TlsSessionFactory } from './session.ts';
import { Tickets } from './tickets.ts';

export interface ServerTlsOptions extends TlsOptions, CertificateOptions, ClientAuthOptions {
  /** Seconds for which a client may resume a session. Default 86,400. */
  sessionTimeout?: number;
  /**
   * 32 or more random bytes. Servers that share them accept each other's tickets and tokens, restarts included.
   * During a change, list two: the first makes, and both are accepted. Default: the server's own, in memory.
   */
  secret?: Secret;
}

/** Several times a ClientHello with post-quantum key shares and a ticket. */
const MAX_MESSAGE_LENGTH = 32 * 1024;

/** Throws at once if the options cannot work. Its sessions resume the tickets of all who share its secret. */
export function serverTls(
  options: ServerTlsOptions,
  certificates?: CertificateStore,
  platform = SYSTEM,
): TlsSessionFactory {
  refuseUnsupported(options, UNSUPPORTED_BY_SERVERS);
  const settings: ServerSettings = {
    ...settingsFrom(options, 'server', platform),
    certificates: certificates ?? new CertificateStore(options),
    clientAuth: ClientAuth.from(options),
    tickets: new Tickets(options.sessionTimeout || undefined, options.secret, platform),
    passes: options.earlyData ? new EarlyPasses(undefined, platform) : undefined,
  };
  return (transport) =>
    new Handshake((outcome) => serverScript(settings, transport, outcome), transport, MAX_MESSAGE_LENGTH);
}
