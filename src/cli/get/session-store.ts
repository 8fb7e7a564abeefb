/** The TLS sessions of `get`, one for each origin, and the file that `--session` keeps them in. */
import { randomUUID } from 'node:crypto';
import { existsSync, realpathSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { RingstackError } from '../../common/errors.ts';
import { fileError } from '../../common/messages.ts';
import type { ClientOptions } from '../../http3/client.ts';
import { readFlagFile } from '../flags/files.ts';

const FORMAT_VERSION = 1;

export class SessionStore {
  readonly #path: string | undefined;
  /** In base64. */
  readonly #sessions: Map<string, string>;

  constructor(path: string | undefined) {
    this.#path = path;
    this.#sessions = new Map(path !== undefined && existsSync(path) ? readSessions(path) : []);
    // A file that cannot be written is better reported before the download.
    this.save();
  }

  /** RFC 8446 §C.4: a ticket is used once. */
  optionsFor(origin: string): Pick<ClientOptions, 'session' | 'onSession'> {
    const saved = this.#sessions.get(origin);
    this.#sessions.delete(origin);
    return {
      session: saved === undefined ? undefined : Buffer.from(saved, 'base64'),
      onSession: (fresh) => this.#sessions.set(origin, Buffer.from(fresh).toString('base64')),
    };
  }

  save(): void {
    const path = this.#path;
    if (path === undefined) return;
    const text = JSON.stringify({ version: FORMAT_VERSION, sessions: Object.fromEntries(this.#sessions) });
    const target = existsSync(path) ? realpathSync(path) : path;
    const temporary = `${target}.${randomUUID()}`;
    try {
      writeFileSync(temporary, `${text}\n`, { mode: 0o600, flag: 'wx' });
      renameSync(temporary, target);
    } catch (error) {
      if (existsSync(temporary)) rmSync(temporary);
      throw fileError(`write --session ${path}`, error);
    }
  }
}

/** Any other file is refused, since it would be replaced. */
function readSessions(path: string): [string, string][] {
  const text = statSync(path).isFile() ? String(readFlagFile('--session', path)) : undefined;
  if (text === '') return [];
  try {
    const { version, sessions } = JSON.parse(text ?? '') as { version: unknown; sessions: object };
    const entries = Object.entries(sessions) as [string, string][];
    if (version === FORMAT_VERSION && entries.every(([, saved]) => typeof saved === 'string')) return entries;
  } catch {
    // Reported below.
  }
  throw new RingstackError('ERR_INVALID_OPTION', `--session ${path} is not a session file. Name a new file.`);
}
