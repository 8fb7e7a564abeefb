/** Secrets in the NSS key log format, which lets Wireshark decrypt a capture. */
import { closeSync, openSync, writeSync } from 'node:fs';
import { environment } from '../common/runtime.ts';
import { toHex } from '../common/bytes.ts';
import { APPEND_NONBLOCKING, LogWriter } from '../common/log-writer.ts';
import type { TrafficSecrets } from './key-schedule.ts';
import { HANDSHAKE, type Level } from './session.ts';

/** Takes one line, with its newline. */
export type KeyLog = (line: string) => void;

/** By path. */
const writers = new Map<string, LogWriter>();

/** It opens the file each time, so that the file can be deleted or moved away. */
function append(path: string, bytes: Buffer): number {
  const fd = openSync(path, APPEND_NONBLOCKING, 0o600);
  try {
    return writeSync(fd, bytes);
  } finally {
    closeSync(fd);
  }
}

/** Appends to the file that SSLKEYLOGFILE names, if it does. A log that fails never fails a connection. */
export function keyLogFromEnvironment(): KeyLog | undefined {
  const path = environment('SSLKEYLOGFILE');
  if (!path) return undefined;
  const warn = (message: string): void => process.emitWarning(message, { code: 'RINGSTACK_LOG_INCOMPLETE' });
  const writer =
    writers.get(path) ??
    new LogWriter({ name: 'SSLKEYLOGFILE', write: (bytes) => append(path, bytes), warn });
  writers.set(path, writer);
  return (line) => writer.write(Buffer.from(line));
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
