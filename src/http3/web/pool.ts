/** The connections that `fetch` shares: one for each origin and set of options. */
import { createHash } from 'node:crypto';
import type { Http3Client } from '../api.ts';
import { type ClientOptions, connect } from '../client.ts';

const MAX_SESSIONS = 256;

interface Entry {
  readonly connecting: Promise<Http3Client>;
  readonly aborter: AbortController;
  client?: Http3Client;
  waiters: number;
}

export interface Lease {
  readonly client: Http3Client;
  /** Whether the connection was there already, and so may have died unnoticed. */
  readonly reused: boolean;
}

const entries = new Map<string, Entry>();
/** Under the same keys, so that a session made without checking the server never vouches for one. */
const sessions = new Map<string, ClientOptions['session']>();

export async function acquire(origin: string, options: ClientOptions, signal: AbortSignal): Promise<Lease> {
  const key = origin + describe(options);
  let entry = entries.get(key);
  if (entry?.client?.acceptsRequests) return { client: entry.client, reused: true };
  if (!entry || entry.client || entry.aborter.signal.aborted) entry = open(key, origin, options);
  return { client: await waitFor(entry, signal), reused: false };
}

function open(key: string, origin: string, options: ClientOptions): Entry {
  const aborter = new AbortController();
  // RFC 8446 §C.4: a ticket is used once.
  const session = sessions.get(key) ?? options.session;
  sessions.delete(key);
  const onSession: ClientOptions['onSession'] = (fresh) => {
    sessions.set(key, fresh);
    if (sessions.size > MAX_SESSIONS) sessions.delete(sessions.keys().next().value!);
    options.onSession?.(fresh);
  };

  const entry: Entry = {
    connecting: connect(origin, { ...options, session, onSession, signal: aborter.signal }),
    aborter,
    waiters: 0,
  };
  const remove = (): void => {
    if (entries.get(key) === entry) entries.delete(key);
    if (entries.size === 0) process.off('beforeExit', closeAll);
  };
  if (entries.size === 0) process.on('beforeExit', closeAll);
  entries.set(key, entry);
  entry.connecting.then((client) => {
    entry.client = client;
    client.onClose = remove;
    if (client.connection.closed) remove();
  }, remove);
  return entry;
}

/** The handshake is given up only when every request that waits for it has been aborted. */
function waitFor(entry: Entry, signal: AbortSignal): Promise<Http3Client> {
  return new Promise((resolve, reject) => {
    const leave = (): void => {
      if (--entry.waiters === 0) entry.aborter.abort();
      reject(signal.reason as Error);
    };
    entry.waiters++;
    signal.addEventListener('abort', leave, { once: true });
    void entry.connecting.then(resolve, reject).finally(() => signal.removeEventListener('abort', leave));
  });
}

/** A script that ends tells its servers, which would otherwise keep its connections until they time out. */
function closeAll(): void {
  for (const { client } of entries.values()) client?.destroy();
}

const identities = new WeakMap<object, number>();
let nextIdentity = 0;

/** Equal for equal options: data by its contents, and functions and class instances by identity. */
function describe(value: unknown): string {
  if (typeof value !== 'function' && (typeof value !== 'object' || value === null)) {
    return typeof value === 'string' ? JSON.stringify(value) : String(value);
  }
  if (value instanceof Uint8Array) return createHash('sha256').update(value).digest('base64');
  if (Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype) {
    const given = Object.entries(value).filter(([, item]) => item !== undefined);
    return `{${given
      .map(([name, item]) => `${name}:${describe(item)}`)
      .sort()
      .join()}}`;
  }
  if (!identities.has(value)) identities.set(value, nextIdentity++);
  return `#${identities.get(value)}`;
}
