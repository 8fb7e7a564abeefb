import { Handshake } from './handshake.ts';
import { loadIdentity } from './identity.ts';
import { settingsFrom, type TlsOptions } from './options.ts';
import type { Pem } from './pem.ts';
import { serverScript, type ServerSettings } from './server-script.ts';
import type { TlsSessionFactory } from './session.ts';
import { Tickets } from './tickets.ts';

export interface ServerTlsOptions extends TlsOptions {
  /** The certificate and its chain, as PEM. */
  cert: Pem;
  /** The private key, as PEM. Not needed when `cert` holds it too. */
  key?: Pem;
  /** For an encrypted key. */
  passphrase?: string;
}

/** Several times a ClientHello with post-quantum key shares and a ticket. */
const MAX_MESSAGE_LENGTH = 32 * 1024;

/** Throws at once if the options cannot work. Its sessions resume each other's tickets, and no others. */
export function serverTls(options: ServerTlsOptions): TlsSessionFactory {
  const settings: ServerSettings = {
    ...settingsFrom(options),
    identity: loadIdentity(options.cert, options.key, options.passphrase),
    tickets: new Tickets(),
  };
  return (transport) =>
    new Handshake((outcome) => serverScript(settings, transport, outcome), MAX_MESSAGE_LENGTH);
}
