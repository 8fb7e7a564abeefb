/** The pools that `fetch` shares: one for each origin and set of connection options. */
import { createHash } from 'node:crypto';
import type { Agent } from 'node:https';
import { HTTP_CLIENT_OPTIONS } from '../../common/known-options.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { UNSUPPORTED_BY_HTTP_CLIENTS } from '../../http3/session/node-options.ts';
import { ALPN } from '../../http3/session/session.ts';
import { refuseUnsupported, type Unsupported, UNSUPPORTED_BY_CLIENTS } from '../../tls/node-options.ts';
import { Pool, resuming } from '../pool/pool.ts';
import type { FetchOptions } from './request.ts';

/** Options of node:https that guard nothing. Node's `fetch` ignores them, and its wrappers pass them on. */
// prettier-ignore
const IGNORED = [
  'auth', 'autoSelectFamily', 'certificateCompression', 'defaultPort', 'enableTrace', 'family', 'handshakeTimeout',
  'hints', 'host', 'httpValidation', 'insecureHTTPParser', 'maxSockets', 'maxTotalSockets', 'path', 'protocol',
  'setDefaultHeaders', 'setHost', 'timeout', 'uniqueHeaders',
];
const AGENT_TUNING = ['keepAlive', 'keepAliveMsecs', 'maxFreeSockets', 'noDelay', 'scheduling', ...IGNORED];

const UNSUPPORTED: Record<string, Unsupported[string]> = {
  ...UNSUPPORTED_BY_CLIENTS,
  ...UNSUPPORTED_BY_HTTP_CLIENTS,
  agent: [UNSUPPORTED_BY_HTTP_CLIENTS.agent[0], (agent) => !agent || onlyTunesSockets(agent)],
};
for (const name of IGNORED) delete UNSUPPORTED[name];

/** `secureOptions` can rule out TLS 1.2, which QUIC never has. */
const FOR_TCP = ['fallback', 'secureOptions'];

/** No option of ours is nested deeper, and an object that is not ours may contain itself. */
const MAX_DEPTH = 4;

const pools = new Map<string, Pool>();
/** Under the same keys, so that a session made without checking the server never vouches for one. */
const sessions = new Map<string, Uint8Array>();

export function poolFor(origin: string, given: FetchOptions): Pool {
  const options = connectionOptionsIn(given);
  const key = origin + describe(options);
  const existing = pools.get(key);
  if (existing) return existing;

  const pool = new Pool(origin, resuming(sessions, key, options), {
    responseTimeoutMs: options.responseTimeoutMs,
    routeKey: options.fallback ? key : undefined,
  });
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
    const members = given.map(([name, item]) => `${name}:${describe(item, depth + 1)}`);
    return `{${members.sort().join()}}`;
  }
  if (!identities.has(value)) identities.set(value, nextIdentity++);
  return `#${identities.get(value)}`;
}

/** Any other agent may hold a proxy, or checks of the server. */
function onlyTunesSockets(agent: object): boolean {
  if (Object.getPrototypeOf(agent) !== process.getBuiltinModule('node:https').Agent.prototype) return false;
  const isTuning = ([name, value]: [string, unknown]): boolean =>
    value === undefined || AGENT_TUNING.includes(name);
  return (
    !Object.hasOwn(agent, 'createConnection') && Object.entries((agent as Agent).options).every(isTuning)
  );
}

/** Those of `init` that shape a connection. Refusing comes first, as a shared connection is not checked again. */
function connectionOptionsIn(init: FetchOptions): FetchOptions {
  refuseUnsupported({ ...init, alpn: [ALPN] }, UNSUPPORTED);
  const fallback = init.fallback ?? false;
  if (typeof fallback !== 'boolean') throw invalidArgument('fallback must be true or false');
  const ours = Object.entries(init).filter(
    ([name]) => Object.hasOwn(HTTP_CLIENT_OPTIONS, name) || (fallback && FOR_TCP.includes(name)),
  );
  // A pool outlives the call: a CA that is added to the caller's list later must not be trusted by it.
  return Object.fromEntries(
    ours.map(([name, value]) => [name, Array.isArray(value) ? value.slice() : value]),
  );
}
