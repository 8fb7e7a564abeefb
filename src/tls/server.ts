import { EarlyPasses } from './early-passes.ts';
import { Handshake } from './handshake.ts';
import { type IdentityOptions, loadIdentity } from './identity.ts';
import { refuseUnsupported, UNSUPPORTED_BY_SERVERS } from './node-options.ts';
import { settingsFrom, type TlsOptions } from './options.ts';
import { serverScript, type ServerSettings } from './server-script.ts';
import type { TlsSessionFactory } from './session.ts';
import { Tickets } from './tickets.ts';

export interface ServerTlsOptions extends TlsOptions, IdentityOptions {
  /** Seconds for which a client may resume a session. Default 86,400. */
  sessionTimeout?: number;
}

/** Several times a ClientHello with post-quantum key shares and a ticket. */
const MAX_MESSAGE_LENGTH = 32 * 1024;

/** Throws at once if the options cannot work. Its sessions resume each other's tickets, and no others. */
export function serverTls(options: ServerTlsOptions): TlsSessionFactory {
  refuseUnsupported(options, UNSUPPORTED_BY_SERVERS);
  const settings: ServerSettings = {
    ...settingsFrom(options),
    identity: loadIdentity(options),
    tickets: new Tickets(options.sessionTimeout || undefined),
    passes: options.earlyData ? new EarlyPasses() : undefined,
  };
  return (transport) =>
    new Handshake((outcome) => serverScript(settings, transport, outcome), MAX_MESSAGE_LENGTH);
}
