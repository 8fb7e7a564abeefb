/**
 * One of Node's own `ServerResponse`s, less the three methods that make HTTP/1.1 text. Their replacements are
 * properties of the object, since Express gives it another prototype.
 */
import {
  type OutgoingHttpHeader,
  type OutgoingHttpHeaders,
  type ServerResponse,
  validateHeaderName,
  validateHeaderValue,
} from 'node:http';
import type { Socket } from 'node:net';
import { toError } from '../../common/errors.ts';
import type { ServerStream } from '../../http3/api.ts';
import { sendsBody, type ServedRequest } from '../server/served-request.ts';
import type { RequestSocket } from './socket.ts';

/** What `writeHead` takes: an object, a list of pairs, or names and values in turn. */
type GivenHeaders = OutgoingHttpHeaders | OutgoingHttpHeader[] | null | undefined;

export interface NodeResponse extends ServerResponse {
  _header: string | null;
  _headerSent: boolean;
  _hasBody: boolean;
  _closed: boolean;
  /** Set if `end` was given the whole body. */
  _contentLength: number | null;
  _removedContLen: boolean;
  _trailer: string;
  _storeHeader(statusLine: string, given: GivenHeaders): void;
  _send(data: string | Uint8Array, encoding: BufferEncoding, done?: () => void): boolean;
  _writeRaw(text: string, encoding: BufferEncoding, done?: () => void): boolean;
  [flag: symbol]: unknown;
}

const CLOSE = /\bclose\b/i;
let needDrain: symbol | undefined;

export function connectResponse(response: NodeResponse, stream: ServerStream, socket: RequestSocket): void {
  let status = 0;
  let headers: OutgoingHttpHeaders;
  response.shouldKeepAlive = true;

  response._storeHeader = (statusLine, given) => {
    headers = finalHeaders(response, given);
    status = response.statusCode;
    response._header = statusLine;
    if (headers.connection && CLOSE.test(String(headers.connection))) response.shouldKeepAlive = false;
  };
  response._send = (data, encoding, done) => {
    if (socket.destroyed) return false;
    if (!response._headerSent) {
      socket.carriesBody = sendsBody(stream.method, status);
      try {
        stream.respond(status, headers);
      } catch (error) {
        // node:http sends any status and length, so no listener is ready for a throw.
        (stream as ServedRequest).fault(toError(error));
        return false;
      }
      response._headerSent = true;
    }
    return socket.write(data, encoding, done);
  };
  // Only 1xx responses come this way.
  response._writeRaw = (text, _encoding, done) => {
    if (socket.destroyed || stream.responded) return false;
    stream.respond(Number(text.split(' ', 2)[1]), parseLines(text.slice(text.indexOf('\n') + 1)));
    if (done) process.nextTick(done);
    return true;
  };

  response.on('prefinish', () =>
    socket.endBody(response._trailer ? parseLines(response._trailer) : undefined),
  );
  socket.on('drain', () => drained(response));
  response.assignSocket(socket as unknown as Socket);
}

function finalHeaders(response: NodeResponse, given: GivenHeaders): OutgoingHttpHeaders {
  // If any were set before, `writeHead` has merged its own into those.
  const headers = response.getHeaderNames().length > 0 ? response.getHeaders() : fromGiven(given);
  const length = response._contentLength;
  const isChunked = headers['transfer-encoding'] !== undefined || headers.trailer !== undefined;
  if (length !== null && response._hasBody && !response._removedContLen && !isChunked)
    headers['content-length'] ??= length;
  return headers;
}

function fromGiven(given: GivenHeaders): OutgoingHttpHeaders {
  const headers = Object.create(null) as Record<string, string | string[]>;
  const add = (name: string, value: string): void => {
    validateHeaderName(name);
    validateHeaderValue(name, value);
    const key = name.toLowerCase();
    headers[key] = key in headers ? [headers[key], value].flat() : value;
  };
  if (Array.isArray(given)) {
    const lines = (Array.isArray(given[0]) ? given.flat() : given) as string[];
    for (let at = 0; at < lines.length; at += 2) add(lines[at], lines[at + 1]);
  } else if (given) {
    for (const name of Object.keys(given)) add(name, given[name] as string);
  }
  return headers;
}

/** Node keeps trailers and 1xx responses only as text. */
function parseLines(text: string): OutgoingHttpHeaders {
  return fromGiven([...text.matchAll(/([^:\r\n]+): ([^\r]*)\r\n/g)].map((line) => line.slice(1)));
}

function drained(response: NodeResponse): void {
  // The flag behind `writableNeedDrain`, which `pipe` looks at.
  needDrain ??= Object.getOwnPropertySymbols(response).find((key) => key.description === 'kNeedDrain')!;
  if (response.writableEnded) return;
  response[needDrain] = false;
  response.emit('drain');
}
