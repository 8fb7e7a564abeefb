/** HTTP/3 (RFC 9114): a standard `serve` and `fetch`, and the stream interface under both. */
export type {
  AccessEntry,
  ClientStream,
  Http3Client,
  HttpLimits,
  HttpStream,
  IncomingHeaders,
  OutgoingHeaders,
  PeerIdentity,
  RequestHead,
  RequestLimits,
  ServerStream,
  StreamHandler,
} from './api.ts';
export { type ClientOptions, connect } from './client.ts';
export { Http3Error, type Http3ErrorCode } from './errors.ts';
export { generatedBytes, generatedFiles } from './files/generated.ts';
export { staticFiles, type StaticFilesOptions } from './files/static-files.ts';
export { nodeHandler, type NodeListener } from './node/node-handler.ts';
export { type Http3Server, serve, type ServeOptions } from './server.ts';
export { fetch, type FetchInit } from './web/fetch.ts';
export { type FetchHandler, fetchHandler, type RequestContext } from './web/fetch-handler.ts';
