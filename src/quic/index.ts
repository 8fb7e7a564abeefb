/**
 * QUIC versions 1 and 2 (RFC 9000, 9001, 9002, 9369) with datagrams (RFC 9221), for any application protocol.
 *
 * @module ringstack/quic
 */
export type * from './api.ts';
export { RingstackError } from '../common/errors.ts';
export type { CongestionController, PathState } from './congestion/controller.ts';
export { connect, type ConnectOptions } from './connect.ts';
export type { CipherSuiteName, CryptoProviderName } from '../crypto/provider.ts';
export { QuicError, type QuicErrorCode, TransportCode } from './errors.ts';
export { balancerKey, type ServerIdOptions } from './fleet/server-id.ts';
export type { Secret } from '../crypto/keyring.ts';
export { listen, type ListenOptions, type QuicServer } from './listen.ts';
export type { AdmissionOptions, CongestionName, TransportOptions } from './options.ts';
export type { CertificateLookup, CertificateOptions } from '../tls/x509/store.ts';
export { type SelfSignedCertificate, selfSignedCertificate } from '../tls/x509/self-signed.ts';
export { type GroupName, TlsError } from '../tls/session.ts';
export { toWebStreams, type WebStreams } from './streams/web-streams.ts';
