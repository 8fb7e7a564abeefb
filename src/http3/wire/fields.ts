/** What makes a field section valid (RFC 9114 §4.2, §4.3), in both directions. */
import type { IncomingHeaders, OutgoingHeaders } from '../api.ts';
import { invalidArgument, malformed } from '../errors.ts';

/** Names and values in turn, as they are on the wire. */
export type FieldLines = string[];

const TOKEN = /^[!#$%&'*+.^_`|~0-9a-zA-Z-]+$/;
const LOWER_CASE_TOKEN = /^[!#$%&'*+.^_`|~0-9a-z-]+$/;
/** RFC 9114 §10.3: no CR, LF, NUL or other control character. */
const FIELD_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;
/** Host and port, with no user name and nothing that would end the authority of a URL. */
const AUTHORITY = /^(?:\[[0-9a-fA-F:.]+\]|[\w.~!$&'()*+,;=%-]+)(?::\d*)?$/;
const TARGET = /^(?:\/[\x21-\x7e\x80-\xff]*|\*)$/;
const SCHEME = /^[a-zA-Z][a-zA-Z0-9+.-]*$/;
const STATUS = /^[1-9]\d\d$/;
const LENGTH = /^\d{1,16}$/;
const COLON = 0x3a;

const CONNECTION_SPECIFIC = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'transfer-encoding',
  'upgrade',
]);

/** V8 gives a plain `[]` another kind of element than real lines have, and would compile their users twice. */
export const NO_LINES: Readonly<FieldLines> = [''].slice(1);
export const UNKNOWN_LENGTH = -1;
/** The port of an authority that names none. */
export const HTTPS_PORT = 443;
/** RFC 9114 §4.2.2, and the same in QPACK and HTTP/2. */
export const FIELD_OVERHEAD = 32;

export interface ReceivedRequest {
  readonly method: string;
  readonly authority: string;
  /** Empty for a plain CONNECT. */
  readonly path: string;
  /** Of an extended CONNECT (RFC 9220). */
  readonly protocol?: string;
  readonly headers: IncomingHeaders;
  /** As they came, with the pseudo-header fields. */
  readonly lines: FieldLines;
}

/** Stands for a request whose header was too large, too slow or invalid. */
export function unreadRequest(method: string): ReceivedRequest {
  return { method, authority: '', path: '', headers: {}, lines: [], protocol: undefined };
}

/** The size that counts against a limit. QPACK's encoding is never longer. */
export function sectionSize(lines: FieldLines): number {
  let size = (lines.length / 2) * FIELD_OVERHEAD;
  for (let at = 0; at < lines.length; at++) size += lines[at].length;
  return size;
}

/** `valid` is an earlier request that passed. A line that it has in the same place is not checked again. */
export function parseRequest(lines: FieldLines, allowsProtocol = false, valid = NO_LINES): ReceivedRequest {
  let method: string | undefined;
  let scheme: string | undefined;
  let authority: string | undefined;
  let path: string | undefined;
  let protocol: string | undefined;
  let at = 0;
  for (; isPseudo(lines, at); at += 2) {
    const name = lines[at];
    if (name === ':method') method = pseudoValue(lines, at, method, TOKEN, valid);
    else if (name === ':scheme') scheme = pseudoValue(lines, at, scheme, SCHEME, valid);
    else if (name === ':authority') authority = pseudoValue(lines, at, authority, AUTHORITY, valid);
    else if (name === ':path') path = pseudoValue(lines, at, path, TARGET, valid);
    else if (name === ':protocol' && allowsProtocol)
      protocol = pseudoValue(lines, at, protocol, TOKEN, valid);
    else throw misplaced(name);
  }
  const headers = collect(lines, at, valid);
  const { host } = headers;

  if (method === undefined) throw missing(':method');
  if (authority === undefined && !AUTHORITY.test((authority = host ?? ''))) throw missing(':authority');
  if (host !== undefined && host !== authority) throw malformed('host differs from :authority');
  // RFC 9114 §4.3.1: handlers written for HTTP/1.1 look here.
  headers.host = authority;
  if (protocol !== undefined) {
    if (method !== 'CONNECT') throw malformed(':protocol is invalid, or not on CONNECT');
  } else if (method === 'CONNECT') {
    if (scheme !== undefined || path !== undefined) throw malformed('CONNECT has a :scheme or :path');
    return { method, authority, path: '', headers, lines, protocol };
  }
  if (scheme === undefined) throw missing(':scheme');
  if (path === undefined || !suitsMethod(path, method)) throw missing(':path');
  return { method, authority, path, headers, lines, protocol };
}

export function parseResponse(lines: FieldLines): { status: number; headers: IncomingHeaders } {
  let status: string | undefined;
  let at = 0;
  for (; isPseudo(lines, at); at += 2) {
    if (lines[at] !== ':status') throw misplaced(lines[at]);
    status = pseudoValue(lines, at, status, STATUS, NO_LINES);
  }
  const headers = collect(lines, at, NO_LINES);
  // RFC 9114 §4.5: there is no Switching Protocols.
  if (status === undefined || status === '101') throw missing(':status');
  return { status: Number(status), headers };
}

export function parseTrailers(lines: FieldLines): IncomingHeaders {
  if (isPseudo(lines, 0)) throw misplaced(lines[0]);
  return collect(lines, 0, NO_LINES);
}

function isPseudo(lines: FieldLines, at: number): boolean {
  return at < lines.length && lines[at].charCodeAt(0) === COLON;
}

function hasLine(lines: Readonly<FieldLines>, at: number, name: string, value: string): boolean {
  return at < lines.length && lines[at] === name && lines[at + 1] === value;
}

/** `earlier` is the value that the section has already given this field. */
function pseudoValue(
  lines: FieldLines,
  at: number,
  earlier: string | undefined,
  form: RegExp,
  valid: Readonly<FieldLines>,
): string {
  const name = lines[at];
  const value = lines[at + 1];
  if (earlier !== undefined) throw malformed(`${name} is repeated`);
  if (!hasLine(valid, at, name, value) && !form.test(value)) throw missing(name);
  return value;
}

function misplaced(name: string): Error {
  return malformed(`${quote(name)} does not belong here`);
}

function missing(name: string): Error {
  return malformed(`${name} is missing or invalid`);
}

/** The regular fields, which start at `at`. */
function collect(lines: FieldLines, at: number, valid: Readonly<FieldLines>): IncomingHeaders {
  const headers = Object.create(null) as IncomingHeaders;
  for (; at < lines.length; at += 2) {
    const name = lines[at];
    const value = trimBlanks(lines[at + 1]);
    // A pseudo-header field was valid only because no regular one came before it.
    if (!hasLine(valid, at, name, lines[at + 1]) || isPseudo(lines, at)) {
      if (!LOWER_CASE_TOKEN.test(name)) throw malformed(`${quote(name)} is not a valid field name here`);
      if (!FIELD_VALUE.test(lines[at + 1])) throw malformed(`${name} has a control character`);
      if (isConnectionSpecific(name, value)) throw malformed(`${name} is not allowed in HTTP/3`);
    }

    const earlier = headers[name] as string | undefined;
    if (name === 'set-cookie') (headers[name] ??= []).push(value);
    else if (earlier === undefined) headers[name] = value;
    else if (name === 'cookie') headers[name] = `${earlier}; ${value}`;
    else if (name !== 'content-length' || value !== earlier) headers[name] = `${earlier}, ${value}`;
  }
  const length = headers['content-length'];
  if (length !== undefined && !isLength(length)) throw malformed('content-length is not one number');
  return headers;
}

export function contentLength(headers: IncomingHeaders): number {
  const length = headers['content-length'];
  return length === undefined ? UNKNOWN_LENGTH : Number(length);
}

/** RFC 9110 §6.4.1: these have none, whatever their content-length says. */
export function responseHasBody(method: string, status: number): boolean {
  return method !== 'HEAD' && status !== 204 && status !== 304;
}

/** Some clients send a path's UTF-8 as it is. This gives the percent-encoded form of the same bytes. */
export function escapeRawBytes(path: string): string {
  return path.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}

/** A section to send, checked as it is built. */
export class OutgoingFields {
  readonly lines: FieldLines;
  contentLength = UNKNOWN_LENGTH;

  /** `valid` is an earlier section that was built here. A line that it has in the same place is not checked again. */
  constructor(pseudoLines: FieldLines, headers: OutgoingHeaders = {}, valid = NO_LINES) {
    this.lines = pseudoLines;
    for (const name of Object.keys(headers)) {
      const value = headers[name];
      if (typeof value === 'string') this.#add(name, value, valid);
      else if (typeof value === 'object' && value !== null)
        for (const item of value) this.#add(name, String(item), valid);
      else if (value !== undefined) this.#add(name, String(value), valid);
    }
  }

  /** The index of the first line with this name, or -1. */
  indexOf(name: string): number {
    for (let at = 0; at < this.lines.length; at += 2) if (this.lines[at] === name) return at;
    return -1;
  }

  /** Removes the first line with this name, and returns its value. */
  take(name: string): string | undefined {
    const at = this.indexOf(name);
    return at < 0 ? undefined : this.lines.splice(at, 2)[1];
  }

  #add(name: string, value: string, valid: Readonly<FieldLines>): void {
    const isNew = !hasLine(valid, this.lines.length, name, value);
    if (isNew) {
      if (!TOKEN.test(name)) throw invalidArgument(`${quote(name)} is not a valid header name`);
      if (!FIELD_VALUE.test(value)) {
        throw invalidArgument(
          `the header ${name} has a line break, a control character or a character above U+00FF`,
        );
      }
      name = name.toLowerCase();
      if (isConnectionSpecific(name, value)) return;
    }
    if (name === 'content-length') {
      if ((isNew && !isLength(value)) || this.contentLength !== UNKNOWN_LENGTH) {
        throw invalidArgument(`content-length must be one whole number, not ${quote(value)}`);
      }
      this.contentLength = Number(value);
    }
    this.lines.push(name, trimBlanks(value));
  }
}

export function requestFields(
  method: string,
  authority: string,
  path: string,
  headers?: OutgoingHeaders,
): OutgoingFields {
  if (!TOKEN.test(method) || method === 'CONNECT')
    throw invalidArgument(`cannot send the method ${quote(method)}`);
  if (typeof path !== 'string' || !TARGET.test(path) || !suitsMethod(path, method)) {
    throw invalidArgument(`the path ${quote(path)} must start with "/" and be percent-encoded`);
  }
  const fields = new OutgoingFields([], headers);
  authority = fields.take('host') ?? authority;
  if (!AUTHORITY.test(authority)) throw invalidArgument(`${quote(authority)} is not a valid host`);
  fields.lines.unshift(':method', method, ':scheme', 'https', ':authority', authority, ':path', path);
  return fields;
}

export function responseFields(status: number, headers?: OutgoingHeaders, valid = NO_LINES): OutgoingFields {
  if (!Number.isInteger(status) || status < 100 || status > 999 || status === 101) {
    throw invalidArgument(`${status} is not a valid status`);
  }
  return new OutgoingFields([':status', `${status}`], headers, valid);
}

/** Whether `OutgoingFields` takes these characters. */
export function isValidField(name: string, value: string): boolean {
  return TOKEN.test(name) && FIELD_VALUE.test(value);
}

function suitsMethod(target: string, method: string): boolean {
  return target !== '*' || method === 'OPTIONS';
}

function isLength(value: string): boolean {
  return LENGTH.test(value) && Number(value) <= Number.MAX_SAFE_INTEGER;
}

export function isConnectionSpecific(name: string, value: string): boolean {
  return name === 'te' ? value.toLowerCase() !== 'trailers' : CONNECTION_SPECIFIC.has(name);
}

/** `trim` would also take 0xa0, which can be the last byte of a UTF-8 character. */
function trimBlanks(value: string): string {
  let start = 0;
  let end = value.length;
  while (start < end && value.charCodeAt(start) <= 0x20) start++;
  while (start < end && value.charCodeAt(end - 1) <= 0x20) end--;
  return end - start === value.length ? value : value.slice(start, end);
}

/** Makes foreign text short, and safe to print. */
function quote(text: string): string {
  return `"${String(text)
    .slice(0, 64)
    .replace(/[^\x20-\x7e]/g, '?')}"`;
}

/** RFC 9110 §9.2.1 */
export function isSafe(method: string): boolean {
  return method === 'GET' || method === 'HEAD' || method === 'OPTIONS' || method === 'TRACE';
}

/** For a standard `Headers`. `toRecord` goes the other way. */
export function toHeaderList(headers: IncomingHeaders): [string, string][] {
  const list: [string, string][] = [];
  for (const name in headers) {
    const value = headers[name];
    if (typeof value === 'string') list.push([name, value]);
    else for (const item of value ?? []) list.push([name, item]);
  }
  return list;
}

/** V8 keeps an object with no prototype as a hash table, whose keys are slow to list. */
const NO_MEMBERS = Object.create(null) as object;

export function toRecord(headers: Headers): Record<string, string | string[]> {
  const record = Object.create(NO_MEMBERS) as Record<string, string | string[]>;
  for (const [name, value] of headers) record[name] = value;
  if ('set-cookie' in record) record['set-cookie'] = headers.getSetCookie();
  return record;
}
