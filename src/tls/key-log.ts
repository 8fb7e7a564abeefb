/** Secrets in the NSS key log format, which lets Wireshark decrypt a capture. */
import { appendFileSync } from 'node:fs';
import { toHex } from '../common/bytes.ts';
import { toError } from '../common/errors.ts';
import type { TrafficSecrets } from './key-schedule.ts';
import { HANDSHAKE, type Level } from './session.ts';

/** Takes one line, with its newline. */
export type KeyLog = (line: string) => void;

const unwritable = new Set<string>();

/** Appends to the file that SSLKEYLOGFILE names, if it does. A log that fails never fails a connection. */
export function keyLogFromEnvironment(): KeyLog | undefined {
  const path = process.env.SSLKEYLOGFILE;
  if (!path) return undefined;
  return (line) => {
    try {
      appendFileSync(path, line, { mode: 0o600 });
    } catch (thrown) {
      if (!unwritable.has(path))
        process.emitWarning(`cannot write SSLKEYLOGFILE: ${toError(thrown).message}`);
      unwritable.add(path);
    }
  };
}

export function logEarlySecret(log: KeyLog | undefined, clientRandom: Uint8Array, secret: Uint8Array): void {
  log?.(`CLIENT_EARLY_TRAFFIC_SECRET ${toHex(clientRandom)} ${toHex(secret)}\n`);
}

export function logSecrets(
  log: KeyLog | undefined,
  level: Level,
  clientRandom: Uint8Array,
  secrets: TrafficSecrets,
): void {
  if (!log) return;
  const label = level === HANDSHAKE ? 'HANDSHAKE_TRAFFIC_SECRET' : 'TRAFFIC_SECRET_0';
  log(`CLIENT_${label} ${toHex(clientRandom)} ${toHex(secrets.client)}\n`);
  log(`SERVER_${label} ${toHex(clientRandom)} ${toHex(secrets.server)}\n`);
}
