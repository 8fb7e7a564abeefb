/** One request of `get`, from its header to the last byte of its body. */
import { isUtf8 } from 'node:buffer';
import { RingstackError } from '../../common/errors.ts';
import { ignore } from '../../common/runtime.ts';
import { REDIRECT_STATUSES } from '../../http/fetch/redirect.ts';
import { type Job, requestTarget } from '../../http/pool/pool.ts';
import type { Client, ResponseHead } from '../../http/pool/pooled-connection.ts';
import type { IncomingHeaders, OutgoingHeaders } from '../../http3/api.ts';
import type { GetFlags } from './flags.ts';
import type { Output } from './output.ts';
import { type Request, sendBody } from './request.ts';

const PARTIAL_CONTENT = 206;
const RANGE_NOT_SATISFIABLE = 416;

export const VERSIONS = { h3: 'HTTP/3', h2: 'HTTP/2', 'http/1.1': 'HTTP/1.1' };

export class Download implements Job<ResponseHead> {
  readonly method: string;
  /** The connection that it was last sent on. */
  client: Client | undefined;
  /** Of the latest head, even a 1xx. */
  status = 0;
  headers: IncomingHeaders = {};
  /** Where a redirect points. Its body is left unread. */
  location: string | undefined;
  bytes = 0;
  expectedBytes: number | undefined;
  sentAt = 0;
  /** When the body's first byte came, or the header if there is no body. */
  firstByteAt = 0;
  /** The body is about to come. */
  onBody = ignore;

  readonly #request: Request;
  readonly #flags: GetFlags;
  readonly #output: Output | undefined;
  readonly #offset: number;
  /** Of the whole file, if the server has said so in answer to a range. */
  #size: number | undefined;

  /** `offset` is the first byte to ask for. With no `output`, the body is only counted. */
  constructor(request: Request, flags: GetFlags, output: Output | undefined, offset: number) {
    this.method = flags.request ?? request.method;
    this.#request = request;
    this.#flags = flags;
    this.#output = output;
    this.#offset = offset;
  }

  repeatable(): boolean {
    return this.status === 0 && !this.#request.body?.isSpent;
  }

  /** Resolves on a redirect, or once the output has been given all of a good response. */
  async send(client: Client): Promise<ResponseHead> {
    const { url, body } = this.#request;
    if (body?.isSpent) {
      throw new RingstackError(
        'ERR_BODY_SPENT',
        `cannot send a pipe's bytes again, to ${url.href}. Upload a file`,
      );
    }
    const output = this.#output;
    this.client = client;
    this.sentAt = performance.now();
    const stream = client.request({
      method: this.method,
      path: requestTarget(url),
      headers: this.#headers(),
    });
    let isSkipped = false;
    let stopSending = ignore;
    stream.onInformational = (status, headers) => this.#handleHead(status, headers);
    stream.onResponse = (status, headers) => {
      this.#handleHead(status, headers);
      if (REDIRECT_STATUSES.includes(status)) this.location = headers.location;
      isSkipped = this.location !== undefined || !this.#wantsBody(headers);
      if (isSkipped) return stream.abort();
      if (headers['content-length'] !== undefined) this.expectedBytes = Number(headers['content-length']);
      this.onBody();
    };
    stream.onData = (bytes, start, end) => {
      if (this.bytes === 0) this.firstByteAt = performance.now();
      this.bytes += end - start;
      if (output && !output.write(bytes, start, end)) stream.pause();
    };
    const closed = new Promise<Error | undefined>((resolve) => (stream.onClose = resolve));
    if (output) {
      output.onDrain = () => stream.resume();
      output.onError = (error) => stream.abort(error);
    }
    if (body) stopSending = sendBody(body, stream);
    else stream.end();

    const error = await closed;
    stopSending();
    if (isSkipped) return this;
    if (error) throw error;
    if (this.status >= 300) throw statusError(this.status);
    // A server may send less of a range than it was asked for.
    const missing = this.method === 'HEAD' ? 0 : (this.#size ?? 0) - this.#offset - this.bytes;
    if (missing > 0) throw rangeError(`the server left out the last ${missing} bytes. Continue again`);
    return this;
  }

  /** The user's own come last, and win. The connection may know only an address, so the host is named. */
  #headers(): OutgoingHeaders {
    const { url, method, body, headers } = this.#request;
    return {
      host: url.host,
      accept: '*/*',
      range: this.#offset > 0 ? `bytes=${this.#offset}-` : undefined,
      'content-length': body?.length,
      'content-type': method === 'POST' ? 'application/x-www-form-urlencoded' : undefined,
      ...headers,
    };
  }

  #handleHead(status: number, headers: IncomingHeaders): void {
    this.status = status;
    this.headers = headers;
    this.firstByteAt = performance.now();
    if (this.#flags.include || this.#flags.head) this.#output?.write(formatHead(this.client!, this));
  }

  /** False if `-C` finds the file whole already (RFC 9110 §14). Throws if the response is of no use. */
  #wantsBody(headers: IncomingHeaders): boolean {
    const { status } = this;
    const offset = this.#offset;
    const showsErrors = this.#flags.include && !this.#flags.fail;
    if (offset === 0 && (status < 300 || showsErrors)) return true;
    if (offset === 0 || (status >= 300 && status !== RANGE_NOT_SATISFIABLE)) throw statusError(status);

    const refuse = (reason: string): never => {
      throw rangeError(`cannot continue at byte ${offset}: ${reason}`);
    };
    const range = headers['content-range'] ?? '';
    const [, first, size] = /^bytes (?:(\d+)-\d+|\*)\/(?:(\d+)|\*)$/i.exec(range) ?? [];
    this.#size = size === undefined ? undefined : Number(size);
    if (status === PARTIAL_CONTENT)
      return Number(first) === offset || refuse('the server sent another range');
    if (status === RANGE_NOT_SATISFIABLE) {
      if ((this.#size ?? offset) !== offset) refuse(`the server's file has ${size} bytes`);
    } else if (Number(headers['content-length']) !== offset) {
      refuse('the server ignores ranges. Leave out -C to download it all');
    }
    return false;
  }
}

function statusError(status: number): RingstackError {
  // Not imported, since a download that succeeds would pay for loading it.
  const { STATUS_CODES } = process.getBuiltinModule('node:http');
  const message = `the server answered ${status} ${STATUS_CODES[status] ?? ''}`;
  return new RingstackError('ERR_HTTP_STATUS', message.trimEnd());
}

function rangeError(message: string): RingstackError {
  return new RingstackError('ERR_HTTP_RANGE', message);
}

function formatHead({ protocol }: Client, { status, headers }: ResponseHead): Buffer {
  const lines = Object.entries(headers).flatMap(([name, values = []]) =>
    [values].flat().map((value) => `${name}: ${withoutControls(value)}`),
  );
  return Buffer.from([`${VERSIONS[protocol]} ${status} `, ...lines, '', ''].join('\r\n'), 'latin1');
}

/** A character here is a byte. HTTP/3 refuses the C0 controls, but a terminal obeys those of C1 too. */
function withoutControls(value: string): string {
  return value.replace(isUtf8(Buffer.from(value, 'latin1')) ? /\xc2[\x80-\x9f]/g : /[\x80-\x9f]/g, '?');
}
