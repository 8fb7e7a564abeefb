/** Lets the TCP listeners of servers that share a secret resume each other's sessions. */
import type { Server } from 'node:tls';
import { Keyring, type Secret } from '../../crypto/keyring.ts';

/** node:tls holds one key at a time, so a new one ends every ticket. Hence the long period. */
const PERIOD_MS = 24 * 60 * 60 * 1000;
const KEYS_LENGTH = 48;

/** Sessions resume only where this is the same, and Node's default is a hash of the command line. */
export const SESSION_ID_CONTEXT = 'ringstack';

export function shareTicketKeys(server: Server, secret: Secret): void {
  const keyring = new Keyring(secret);
  let current: number | undefined;
  server.prependListener('connection', () => {
    const period = Math.floor(Date.now() / PERIOD_MS);
    if (period === current) return;
    current = period;
    server.setTicketKeys(Buffer.from(keyring.derive(`TCP ticket ${period}`, KEYS_LENGTH)[0]));
  });
}
