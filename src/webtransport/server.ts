/** What `serve` loads when it is given `webTransport`. */
import { checkInteger, invalidArgument } from '../common/arguments.ts';
import type { Extend } from '../http3/session/extension.ts';
import type { WebTransportHandler } from './api.ts';
import { type SendResponse, ServerRouter } from './session/server-router.ts';

export interface WebTransportServerOptions {
  /** Answers requests for WebTransport sessions. It should check their `origin` header. */
  webTransport?: WebTransportHandler;
  /** Sessions at once on one connection; more get a 429. Default 16. */
  maxWebTransportSessions?: number;
}

export function webTransportExtension(
  { webTransport, maxWebTransportSessions = 16 }: WebTransportServerOptions,
  sendResponse: SendResponse,
): Extend {
  if (typeof webTransport !== 'function') throw invalidArgument('webTransport', 'a function', webTransport);
  checkInteger('maxWebTransportSessions', maxWebTransportSessions, 1, Number.MAX_SAFE_INTEGER);
  return (host) => new ServerRouter(host, webTransport, maxWebTransportSessions, sendResponse);
}
