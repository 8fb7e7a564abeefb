/**
 * WebTransport over HTTP/3, with the W3C's interface. The server's end is `serve({ webTransport })`.
 *
 * @module ringstack/webtransport
 */
export type * from './api.ts';
export {
  certificateHash,
  createCertificate,
  type PinnedCertificate,
  type WebTransportHash,
} from './certificates.ts';
export { WebTransport, type WebTransportOptions } from './client.ts';
export { WebTransportError, type WebTransportErrorOptions } from './errors.ts';
