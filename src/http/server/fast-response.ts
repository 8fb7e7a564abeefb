/** A Response that only notes what it was given, until something needs more. */
import { ignore, OTHER_RUNTIME } from '../../common/runtime.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { isValidField } from '../../http3/wire/fields.ts';
import { forwardInsides, nodeResponse } from './undici.ts';

type Body = ConstructorParameters<typeof Response>[0];
type Fields = Record<string, string>;

const TEXT_TYPE = 'text/plain;charset=UTF-8';
const JSON_TYPE = 'application/json';
const NULL_BODY_STATUSES = [204, 205, 304];
const NO_INIT: ResponseInit = {};

/** A symbol and not a private field, which a Proxy around the Response would hide. */
const PARTS = Symbol('parts');

let isLinked = false;

export class ResponseParts {
  readonly status: number;
  readonly #body: string | Uint8Array | null;
  /** The headers, for as long as nobody has asked for a Headers. They never change. */
  #fields: Fields | undefined;
  #headers: Headers | undefined;
  #full: Response | undefined;
  #isTaken = false;

  constructor(status: number, body: string | Uint8Array | null, headers: Fields | Headers) {
    this.status = status;
    this.#body = body;
    if (headers instanceof Headers) this.#headers = headers;
    else this.#fields = headers;
  }

  get fields(): Fields | undefined {
    return this.#fields;
  }

  get headers(): Headers {
    this.#headers ??= new Headers(this.#fields);
    this.#fields = undefined;
    return this.#headers;
  }

  get bodyUsed(): boolean {
    return this.#full?.bodyUsed ?? (this.#isTaken && this.#body !== null);
  }

  /** Node's own Response, with the headers as they are now. */
  get full(): Response {
    if (!this.#full) {
      this.#full = new (nodeResponse())(this.#body, { status: this.status, headers: this.#fields });
      if (this.#isTaken) this.#full.body?.cancel().catch(ignore);
      if (this.#fields) this.#headers = this.#full.headers;
      this.#fields = undefined;
    }
    if (this.#full.headers !== this.#headers) replaceHeaders(this.#full.headers, this.#headers!);
    return this.#full;
  }

  /** Uses the body up. Undefined if the full Response has it. */
  takeBody(): Uint8Array | null | undefined {
    if (this.#full) return undefined;
    this.#isTaken = true;
    return typeof this.#body === 'string' ? Buffer.from(this.#body) : this.#body;
  }

  /** Undefined if the full Response must do it. */
  clone(): ResponseParts | undefined {
    if (this.#full || this.bodyUsed) return undefined;
    return new ResponseParts(this.status, this.#body, this.#fields ?? new Headers(this.#headers));
  }
}

/**
 * `linkToNode` gives it the other members. Each must also work on Node's own responses, because the constructor
 * returns one for all that is unusual, and because a program may call `Response.prototype.text` on any response.
 */
class LightResponse {
  declare readonly [PARTS]: ResponseParts | undefined;

  constructor(body: Body | ResponseParts = null, init: ResponseInit = NO_INIT) {
    if (!isLinked) linkToNode();
    const parts = body instanceof ResponseParts ? body : new.target === LightResponse && toParts(body, init);
    if (!parts) return Reflect.construct(nodeResponse(), [body, init], new.target) as LightResponse;
    this[PARTS] = parts;
  }

  static json(...args: [data: unknown, init?: ResponseInit]): Response | LightResponse {
    if (!isLinked) linkToNode();
    const [data, init = NO_INIT] = args;
    const text = JSON.stringify(data) as string | undefined;
    if (text === undefined) return nodeResponse().json(...args);
    const parts = toParts(text, init, JSON_TYPE);
    return parts ? new LightResponse(parts) : withBodyOf(text, nodeResponse().json(null, init));
  }

  static redirect(...args: Parameters<typeof Response.redirect>): Response {
    if (!isLinked) linkToNode();
    return nodeResponse().redirect(...args);
  }

  static error(): Response {
    if (!isLinked) linkToNode();
    return nodeResponse().error();
  }

  /** As the global, it stands for Node's class too, whose instances `fetch` still makes. */
  static [Symbol.hasInstance](value: unknown): boolean {
    if (!isLinked) linkToNode();
    const { prototype } = this === LightResponse ? nodeResponse() : this;
    return Object.prototype.isPrototypeOf.call(prototype, value as object);
  }
}

/** What a light response can say without a full one. `undefined` leaves it to the full one. */
const SHORT_CUTS: Record<string, (parts: ResponseParts) => unknown> = {
  type: () => 'default',
  url: () => '',
  redirected: () => false,
  status: (parts) => parts.status,
  ok: (parts) => parts.status < 300,
  statusText: () => '',
  headers: (parts) => parts.headers,
  bodyUsed: (parts) => parts.bodyUsed,
  clone(parts) {
    const copy = parts.clone();
    return copy && new LightResponse(copy);
  },
};

/**
 * A `Response` that is much cheaper to make and to send, if its body is a string, bytes or null. It takes the same
 * arguments and has the same members, and it makes Node's own Response only when you read its body.
 *
 * Every Response is `instanceof FastResponse`, and the reverse. From Node 24 on, the members of Node's own prototype
 * cannot be called on a light one, as in `Response.prototype.text.call(response)`. That line does work after
 * `ringstack/fast-response`, because `Response` then names this class. `structuredClone` does not refuse a light one.
 *
 * On Deno and Bun it is the runtime's own `Response`, since their servers take no other.
 */
export const FastResponse = (OTHER_RUNTIME ? Response : LightResponse) as unknown as typeof Response;
export type FastResponse = Response;

/** Undefined unless `response` is a light one. */
export function partsOf(response: unknown): ResponseParts | undefined {
  return (response as LightResponse | undefined)?.[PARTS];
}

/** Makes `FastResponse` the global `Response`. */
export function installFastResponse(): void {
  if (OTHER_RUNTIME) return;
  if (!isLinked) linkToNode();
  Object.defineProperty(globalThis, 'Response', { value: FastResponse, writable: true, configurable: true });
}

/** This waits for the first use, so that a server without a `fetch` handler never loads Node's fetch. */
function linkToNode(): void {
  if (globalThis.Response === FastResponse)
    throw invalidArgument(
      "do not assign FastResponse to the global Response: import 'ringstack/fast-response'",
    );
  isLinked = true;
  const NodeResponse = nodeResponse();
  const { prototype } = LightResponse;
  Object.setPrototypeOf(prototype, NodeResponse.prototype);
  Object.defineProperty(LightResponse, 'name', { value: 'Response' });
  for (const name of Object.keys(NodeResponse)) {
    if (name in LightResponse) Object.defineProperty(LightResponse, name, { enumerable: true });
  }
  for (const name of Object.keys(NodeResponse.prototype)) {
    const member: { get?: unknown; value?: unknown } = Object.getOwnPropertyDescriptor(
      NodeResponse.prototype,
      name,
    )!;
    const kind = member.get ? 'get' : 'value';
    member[kind] = forwarder(member[kind] as () => unknown, SHORT_CUTS[name]);
    Object.defineProperty(prototype, name, member as PropertyDescriptor);
  }
  forwardInsides(prototype, new NodeResponse(), ({ [PARTS]: parts }, key) =>
    key.description === 'headers' ? parts?.headers : parts && Reflect.get(parts.full, key),
  );
}

function forwarder(member: () => unknown, shortCut?: (parts: ResponseParts) => unknown): () => unknown {
  function forward(this: unknown, ...args: []): unknown {
    const parts = partsOf(this);
    return parts ? (shortCut?.(parts) ?? member.apply(parts.full, args)) : member.apply(this, args);
  }
  return Object.defineProperty(forward, 'name', { value: member.name });
}

/** Undefined for all that is unusual or wrong, which Node's own constructor then judges. */
function toParts(body: Body, init: ResponseInit, type = TEXT_TYPE): ResponseParts | undefined {
  const isText = typeof body === 'string';
  if (!isText && body !== null && !(body instanceof Uint8Array)) return undefined;
  if (typeof init !== 'object' || init === null) return undefined;
  const { status = 200, statusText = '', headers } = init;
  if (!Number.isInteger(status) || status < 200 || status > 599 || statusText !== '') return undefined;
  if (body !== null && status !== 200 && NULL_BODY_STATUSES.includes(status)) return undefined;
  const content = isText || body === null ? body : Buffer.from(body);
  return new ResponseParts(status, content, copyHeaders(headers, isText ? type : undefined));
}

function copyHeaders(given: ResponseInit['headers'], type: string | undefined): Fields | Headers {
  if (given === undefined) return type ? { 'content-type': type } : {};
  const fields = isPlain(given) && toFields(given, type);
  if (fields) return fields;
  const headers = new Headers(given);
  if (type && !headers.has('content-type')) headers.append('content-type', type);
  return headers;
}

/** Undefined if they need a Headers: to convert, trim, join or refuse them, or to look into their coding. */
function toFields(given: Fields, type: string | undefined): Fields | undefined {
  const fields: Fields = {};
  const names = Object.keys(given);
  for (let at = 0; at < names.length; at++) {
    const name = names[at];
    const value = given[name];
    if (typeof value !== 'string' || !isValidField(name, value) || value !== value.trim()) return undefined;
    const lowerCase = (names[at] = name.toLowerCase());
    if (lowerCase === 'content-encoding' || names.indexOf(lowerCase) < at) return undefined;
    if (lowerCase === 'content-type') type = undefined;
    fields[name] = value;
  }
  if (type) fields['content-type'] = type;
  return fields;
}

function isPlain(headers: unknown): headers is Fields {
  if (typeof headers !== 'object' || headers === null) return false;
  return Object.getPrototypeOf(headers) === Object.prototype && !(Symbol.iterator in headers);
}

function replaceHeaders(target: Headers, source: Headers): void {
  for (const name of [...target.keys()]) target.delete(name);
  for (const [name, value] of source) target.append(name, value);
}

function withBodyOf(text: string, { status, statusText, headers }: Response): Response {
  return new (nodeResponse())(text, { status, statusText, headers });
}
