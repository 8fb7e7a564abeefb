/** A node:tls server over memory. In TLS 1.2 certificates travel in the clear, so half a handshake shows them. */
import { generateKeyPairSync, X509Certificate } from 'node:crypto';
import { Duplex } from 'node:stream';
import { type SecureContext, TLSSocket } from 'node:tls';
import { concat } from '../../common/bytes.ts';
import { lazy } from '../../common/runtime.ts';
import { extension, SIGNATURE_ALGORITHMS, SUPPORTED_GROUPS } from '../extensions.ts';
import { buildClientHello, RANDOM_LENGTH } from '../messages.ts';
import { OFFERED_SCHEMES } from '../signatures.ts';
import { utf8, vector } from '../wire.ts';
import { encode, SEQUENCE } from './der.ts';

const HANDSHAKE_RECORD = Uint8Array.of(22, 3, 3);
const MAX_RECORD_LENGTH = 16384;
export const ECDHE_ECDSA_AES_128_GCM = 0xc02b;
export const ECDHE_RSA_AES_128_GCM = 0xc02f;
/** X25519, and the curves that a certificate may have. */
const CURVES = [0x001d, 0x0017, 0x0018, 0x0019];

export const tls12At = (securityLevel: number) =>
  ({
    minVersion: 'TLSv1.2',
    maxVersion: 'TLSv1.2',
    ecdhCurve: 'auto',
    ciphers: `ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-RSA-AES128-GCM-SHA256:@SECLEVEL=${securityLevel}`,
  }) as const;

export function inRecords(...messages: readonly Uint8Array[]): Buffer {
  const bytes = concat(messages);
  const records: Uint8Array[] = [];
  for (let at = 0; at < bytes.length; at += MAX_RECORD_LENGTH)
    records.push(HANDSHAKE_RECORD, vector(2, bytes.subarray(at, at + MAX_RECORD_LENGTH)));
  return Buffer.concat(records);
}

/** A server that has answered a ClientHello with `flight`, and waits for the client's certificate. Destroy it. */
export function greetedServer(secureContext: SecureContext): {
  socket: TLSSocket;
  memory: Duplex;
  flight: Uint8Array;
} {
  const written: Buffer[] = [];
  const memory = new Duplex({
    read() {},
    write(chunk: Buffer, _encoding, done) {
      written.push(Buffer.from(chunk));
      done();
    },
  });
  const socket = new TLSSocket(memory, { isServer: true, secureContext, requestCert: true });
  socket.on('error', () => {});
  const hello = buildClientHello(
    new Uint8Array(RANDOM_LENGTH),
    [ECDHE_ECDSA_AES_128_GCM, ECDHE_RSA_AES_128_GCM],
    [extension(SUPPORTED_GROUPS, CURVES), extension(SIGNATURE_ALGORITHMS, OFFERED_SCHEMES)],
  );
  memory.emit('data', inRecords(hello));
  return { socket, memory, flight: concat(written) };
}

const [INTEGER, BIT_STRING, UTC_TIME] = [0x02, 0x03, 0x17];
const ECDSA_WITH_SHA256 = Buffer.from('300a06082a8648ce3d040302', 'hex');

/** A server must have a certificate before it asks for one. Nobody reads this one, so it is nameless and unsigned. */
export const placeholderIdentity = lazy(() => {
  const { publicKey, privateKey } = generateKeyPairSync('ec', {
    namedCurve: 'P-256',
    publicKeyEncoding: { type: 'spki', format: 'der' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  const [name, time] = [encode(SEQUENCE), encode(UTC_TIME, utf8('700101000000Z'))];
  const [serial, validity] = [encode(INTEGER, Uint8Array.of(1)), encode(SEQUENCE, time, time)];
  const fields = encode(SEQUENCE, serial, ECDSA_WITH_SHA256, name, validity, name, publicKey);
  const der = encode(SEQUENCE, fields, ECDSA_WITH_SHA256, encode(BIT_STRING, Uint8Array.of(0)));
  return { cert: String(new X509Certificate(der)), key: privateKey };
});
