/**
 * node:tls sockets over memory. In TLS 1.2 certificates travel in the clear, so half a handshake is enough to show
 * OpenSSL a chain, or to see the one that it holds.
 */
import type { X509Certificate } from 'node:crypto';
import { Duplex } from 'node:stream';
import { connect, type SecureContext, type SecureContextOptions, TLSSocket } from 'node:tls';
import { concat } from '../../common/bytes.ts';
import { ignore } from '../../common/runtime.ts';
import * as ext from '../extensions.ts';
import { buildClientHello, buildMessage, buildServerHello, RANDOM_LENGTH } from '../messages.ts';
import { OFFERED_SCHEMES } from '../signatures.ts';
import { uint, vector } from '../wire.ts';

const HANDSHAKE_RECORD = Uint8Array.of(22, 3, 3);
const MAX_RECORD_LENGTH = 16384;
const ECDHE_ECDSA_AES_128_GCM = 0xc02b;
const ECDHE_RSA_AES_128_GCM = 0xc02f;
/** X25519, and the curves that a certificate may have. */
const CURVES = [0x001d, 0x0017, 0x0018, 0x0019];
/** RFC 5746: OpenSSL will not talk to a server that lacks it. */
const RENEGOTIATION_INFO = concat([uint(2, 0xff01), vector(2, vector(1))]);

export const tls12At = (securityLevel: number): SecureContextOptions => ({
  minVersion: 'TLSv1.2',
  maxVersion: 'TLSv1.2',
  ecdhCurve: 'auto',
  ciphers: `ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-RSA-AES128-GCM-SHA256:@SECLEVEL=${securityLevel}`,
});

/** Half a handshake. Its user must destroy `socket`. */
export class MemoryTls {
  readonly socket: TLSSocket;
  /** The records that the socket has sent. */
  readonly sent: Buffer[] = [];
  readonly #isServer: boolean;
  readonly #memory = new Duplex({
    read: ignore,
    write: (chunk: Buffer, _encoding, done) => {
      this.sent.push(Buffer.from(chunk));
      done();
    },
  });

  /** A client has sent its ClientHello. A server has answered one, and waits for the client's certificate. */
  constructor(secureContext: SecureContext, isServer: boolean) {
    this.#isServer = isServer;
    this.socket = isServer
      ? new TLSSocket(this.#memory, { isServer, secureContext, requestCert: true })
      : connect({ socket: this.#memory, secureContext, rejectUnauthorized: true });
    this.socket.on('error', ignore);
    if (!isServer) return;
    const suites = [ECDHE_ECDSA_AES_128_GCM, ECDHE_RSA_AES_128_GCM];
    const offers = [
      ext.encode(ext.SUPPORTED_GROUPS, CURVES),
      ext.encode(ext.SIGNATURE_ALGORITHMS, OFFERED_SCHEMES),
    ];
    this.#receive(buildClientHello(new Uint8Array(RANDOM_LENGTH), suites, offers));
  }

  /** Gives the socket `chain` as its peer's. */
  show(chain: readonly X509Certificate[]): void {
    const certificates = buildMessage('Certificate', vector(3, ...chain.map(({ raw }) => vector(3, raw))));
    if (this.#isServer) return this.#receive(certificates);
    const isRsa = chain[0].publicKey.asymmetricKeyType?.startsWith('rsa');
    const suite = isRsa ? ECDHE_RSA_AES_128_GCM : ECDHE_ECDSA_AES_128_GCM;
    const hello = buildServerHello(new Uint8Array(RANDOM_LENGTH), suite, [RENEGOTIATION_INFO]);
    this.#receive(concat([hello, certificates]));
  }

  #receive(messages: Uint8Array): void {
    const records: Uint8Array[] = [];
    for (let at = 0; at < messages.length; at += MAX_RECORD_LENGTH)
      records.push(HANDSHAKE_RECORD, vector(2, messages.subarray(at, at + MAX_RECORD_LENGTH)));
    this.#memory.emit('data', Buffer.concat(records));
  }
}
