import { HTTP_CLIENT_OPTIONS, warnOfUnknownOptions } from '../common/known-options.ts';
import { UNSUPPORTED_BY_HTTP_CLIENTS } from './session/node-options.ts';
import { UNSUPPORTED_BY_CLIENTS } from '../tls/node-options.ts';
import type { Http3Client } from './api.ts';
import { type ClientOptions, openSession } from './session/open.ts';

export type { ClientOptions };

/**
 * Opens one connection to the origin of `url`, for requests on the stream interface. It follows no redirect, decodes
 * no body, and does not connect again. Its streams' handlers do not run in the async context that made the request.
 */
export function connect(url: string | URL, options: ClientOptions = {}): Promise<Http3Client> {
  warnOfUnknownOptions(
    'connect',
    options,
    HTTP_CLIENT_OPTIONS,
    UNSUPPORTED_BY_CLIENTS,
    UNSUPPORTED_BY_HTTP_CLIENTS,
  );
  return openSession(url, options);
}
