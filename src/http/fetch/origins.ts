/** The pools that `fetch` shares: one for each origin and set of options. */
import { createHash } from 'node:crypto';
import type { ClientOptions } from '../../http3/client.ts';
import { Pool } from '../pool/pool.ts';
import { connectionOptionsIn } from './connection-options.ts';

const MAX_SESSIONS = 256;
/** No option of ours is nested deeper, and an object that is not ours may contain itself. */
const MAX_DEPTH = 4;

const pools = new Map<string, Pool>();
/** Under the same keys, so that a session made without checking the server never vouches for one. */
const sessions = new Map<string, ClientOptions['session']>();

export function poolFor(origin: string, given: ClientOptions): Pool {
  const options = connectionOptionsIn(given);
  const key = origin + describe(options);
  return pools.get(key) ?? createPool(key, origin, options);
}

function createPool(key: string, origin: string, options: ClientOptions): Pool {
  const onSession: ClientOptions['onSession'] = (fresh) => {
    sessions.set(key, fresh);
    if (sessions.size > MAX_SESSIONS) sessions.delete(sessions.keys().next().value!);
    options.onSession?.(fresh);
  };
  const nextOptions = (): ClientOptions => {
    // RFC 8446 §C.4: a ticket is used once.
    const session = sessions.get(key) ?? options.session;
    sessions.delete(key);
    return { ...options, session, onSession };
  };

  const pool = new Pool(origin, nextOptions, options.responseTimeoutMs);
  pool.onEmpty = () => {
    if (pools.get(key) === pool) pools.delete(key);
    if (pools.size === 0) process.off('beforeExit', closeAll);
  };
  if (pools.size === 0) process.on('beforeExit', closeAll);
  pools.set(key, pool);
  return pool;
}

/** A script that ends tells its servers, which would otherwise keep its connections until they time out. */
function closeAll(): void {
  for (const pool of pools.values()) pool.destroy();
  pools.clear();
  process.off('beforeExit', closeAll);
}

const identities = new WeakMap<object, number>();
let nextIdentity = 0;

/** Equal for equal options: data by its contents, and functions and class instances by identity. */
function describe(value: unknown, depth = 0): string {
  if (typeof value !== 'function' && (typeof value !== 'object' || value === null)) {
    return typeof value === 'string' ? JSON.stringify(value) : String(value);
  }
  if (value instanceof Uint8Array) return createHash('sha256').update(value).digest('base64');
  if (depth < MAX_DEPTH && (Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype)) {
    const given = Object.entries(value).filter(([, item]) => item !== undefined);
    return `{${given
      .map(([name, item]) => `${name}:${describe(item, depth + 1)}`)
      .sort()
      .join()}}`;
  }
  if (!identities.has(value)) identities.set(value, nextIdentity++);
  return `#${identities.get(value)}`;
}
