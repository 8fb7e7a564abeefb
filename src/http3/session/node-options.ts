/** What node:https adds to the options of node:tls, and we cannot honour. */
import { isOff, type Unsupported } from '../../tls/node-options.ts';
import { HTTPS_PORT } from '../wire/fields.ts';

const STRICT_PARSING = 'messages are always checked strictly';
const OWN_CONNECTIONS = 'connections are made here. Give their options, such as `ca`, directly';
const NO_POOL_LIMITS = 'requests to one origin share a fixed number of connections at most';
const NO_CLASSES = 'handlers are not given the objects of node:http';
const isUnlimited = (value: unknown): boolean => value === Infinity;

const BOTH: Unsupported = {
  httpValidation: [STRICT_PARSING, (value) => value === 'strict'],
  insecureHTTPParser: [STRICT_PARSING, isOff],
  uniqueHeaders: ['join the values yourself'],
};

export const UNSUPPORTED_BY_HTTP_SERVERS: Unsupported = {
  ...BOTH,
  headersTimeout: ['use `headersTimeoutMs`', isOff],
  IncomingMessage: [NO_CLASSES],
  keepAliveTimeout: ['use `idleTimeoutMs`'],
  rejectNonStandardBodyWrites: ['a body that a response may not have is dropped', isOff],
  requestTimeout: ['use `headersTimeoutMs` and `bodyTimeoutMs`', isOff],
  requireHostHeader: ['a request must name its host', Boolean],
  ServerResponse: [NO_CLASSES],
  shouldUpgradeCallback: ['HTTP/3 has no Upgrade'],
};

export const UNSUPPORTED_BY_HTTP_CLIENTS: Unsupported = {
  ...BOTH,
  agent: [OWN_CONNECTIONS, isOff],
  auth: ['send an `authorization` header', isOff],
  createConnection: [OWN_CONNECTIONS],
  defaultPort: ['put the port in the URL', (value) => Number(value) === HTTPS_PORT],
  dispatcher: [OWN_CONNECTIONS],
  maxCachedSessions: ['`fetch` keeps one session for each origin. Use `connect` to keep none', Boolean],
  maxSockets: [NO_POOL_LIMITS, isUnlimited],
  maxTotalSockets: [NO_POOL_LIMITS, isUnlimited],
  protocol: ['HTTP/3 needs https:', (value) => value === 'https:'],
  proxyEnv: ['QUIC does not go through a proxy'],
  setDefaultHeaders: ['a request must name its host', Boolean],
  setHost: ['a request must name its host', Boolean],
  socketPath: ['QUIC runs over UDP', isOff],
};
