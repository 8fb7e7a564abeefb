/**
 * The options of node:tls that we cannot honour. Someone who gives one may be relying on it for safety, so
 * each is refused by name, unless its value asks for what we do anyway.
 */
import { constants } from 'node:crypto';
import { Duplex } from 'node:stream';
import { invalidOption } from './session.ts';

type Given = Readonly<Record<string, unknown>>;

/**
 * By name: why an option is refused, and the values that are accepted besides undefined and null. A string there
 * names the option of ours that this one may repeat.
 */
export type Unsupported = Readonly<
  Record<string, readonly [why: string, accepts?: string | ((value: unknown) => boolean)]>
>;

export const isOff = (value: unknown): boolean => !value;
const isEmpty = (value: unknown): boolean => !value || (Array.isArray(value) && value.length === 0);

/** These turn off, or work round, what TLS 1.3 does not have; or leave the choice of cipher to the server. */
const HARMLESS_FLAGS =
  constants.SSL_OP_ALL |
  constants.SSL_OP_CIPHER_SERVER_PREFERENCE |
  constants.SSL_OP_NO_COMPRESSION |
  constants.SSL_OP_NO_ENCRYPT_THEN_MAC |
  constants.SSL_OP_NO_RENEGOTIATION |
  constants.SSL_OP_NO_SESSION_RESUMPTION_ON_RENEGOTIATION |
  constants.SSL_OP_NO_SSLv3 |
  constants.SSL_OP_NO_TLSv1 |
  constants.SSL_OP_NO_TLSv1_1 |
  constants.SSL_OP_NO_TLSv1_2;

const NO_ENGINES = 'there are no OpenSSL engines';
const NO_PRE_SHARED_KEYS = 'a server proves itself by a certificate, never by a pre-shared key';
const ONLY_TLS_1_3 = 'QUIC needs TLS 1.3';

const BOTH: Unsupported = {
  ALPNProtocols: ['the protocols are those of `alpn`, and h3 for HTTP/3', 'alpn'],
  blockList: ['check the address yourself, or use a `firewall`'],
  certificateCompression: ['certificates are not compressed', isEmpty],
  clientCertEngine: [NO_ENGINES, isOff],
  enableTrace: ['use `keyLog` and a capture, or QLOGDIR', isOff],
  handshakeTimeout: ['use `handshakeTimeoutMs`', 'handshakeTimeoutMs'],
  host: ['use `hostname`, or the URL', 'hostname'],
  maxVersion: [ONLY_TLS_1_3, (value) => value === 'TLSv1.3'],
  minVersion: ['it must be from TLSv1 to TLSv1.3', (value) => /^TLSv1(\.[123])?$/.test(String(value))],
  path: ['QUIC runs over UDP, and the path of a request goes with that request', isOff],
  privateKeyEngine: [NO_ENGINES],
  privateKeyIdentifier: [NO_ENGINES],
  pskCallback: [NO_PRE_SHARED_KEYS],
  secureContext: ['its settings cannot be read. Give the options that it was made from'],
  secureOptions: [
    'only flags that turn off older versions and their features are accepted',
    (value) => typeof value === 'number' && (value & ~HARMLESS_FLAGS) === 0,
  ],
  secureProtocol: [ONLY_TLS_1_3, (value) => /^((TLS|SSLv23)(_client|_server)?_method)?$/.test(String(value))],
  sigalgs: ['the signature algorithms are fixed'],
  ticketKeys: ['servers share ticket keys by sharing a `secret`'],
};

export const UNSUPPORTED_BY_SERVERS: Unsupported = {
  ...BOTH,
  ALPNCallback: ['list the protocols in `alpn`'],
  honorCipherOrder: ["the server's order always decides", Boolean],
  pskIdentityHint: [NO_PRE_SHARED_KEYS, isOff],
  reusePort: ['to share a port, use ringstack/workers', isOff],
  SNICallback: ['the key of a SecureContext cannot be read. Give a function as `certificates`', isOff],
};

export const UNSUPPORTED_BY_CLIENTS: Unsupported = {
  ...BOTH,
  autoSelectFamily: ['every address of a name is tried. To use one, give it, with `servername`', Boolean],
  family: ['give an address of that family, with `servername`', isOff],
  hints: ['look the name up yourself, and give the address, with `servername`', isOff],
  localAddress: ['give a `socket` that is bound to it', isOff],
  localPort: ['give a `socket` that is bound to it', isOff],
  lookup: ['look the name up yourself, and give the address, with `servername`'],
  requestOCSP: ['there is no OCSP stapling. Revocation is checked against `crl`', isOff],
  socket: ['QUIC needs a datagram socket, not a stream', (value) => !(value instanceof Duplex)],
  timeout: ['use `handshakeTimeoutMs`, `idleTimeoutMs` or a `signal`', isOff],
};

export function refuseUnsupported(options: object, unsupported: Unsupported): void {
  const given = options as Given;
  for (const [name, [why, accepts]] of Object.entries(unsupported)) {
    const value = given[name];
    const isAccepted = (): boolean | undefined =>
      typeof accepts === 'string' ? String(value) === String(given[accepts]) : accepts?.(value);
    if (value === undefined || value === null || isAccepted()) continue;
    const hasUsefulValues = typeof accepts === 'function' && accepts !== isOff && accepts !== isEmpty;
    throw invalidOption(`${name} is not supported${hasUsefulValues ? ' with this value' : ''}: ${why}.`);
  }
}
