import type { Http3Client } from './api.ts';
import { type ClientOptions, openSession } from './session/open.ts';

export type { ClientOptions };

/** Opens a connection to the origin of `url`, for requests on the stream interface. */
export function connect(url: string | URL, options: ClientOptions = {}): Promise<Http3Client> {
  return openSession(url, options);
}
