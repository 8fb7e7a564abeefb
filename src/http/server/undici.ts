/**
 * The insides of Node's Request and Response, which come from undici. Up to Node 22 they lie under symbols. Later
 * they are private fields, and nothing here finds them. docs/private-interfaces.md says what we rely on.
 */
import { ignore, OTHER_RUNTIME } from '../../common/runtime.ts';

/** The list behind a `Headers`. It checks nothing. */
export interface HeadersList {
  append(name: string, value: string, isLowerCase: boolean): void;
}

interface Body {
  readonly stream: ReadableStream;
  readonly source: unknown;
  readonly length: number;
}

interface State {
  headersList: HeadersList;
  body: Body | null;
}

/** Past this, copying a body costs more than reading its stream. */
const MAX_COPIED_BYTES = 64 << 10;

let NodeResponse: typeof Response | undefined;
/** Where a Response keeps its body, and a body that has been read. Null if this Node hides them. */
let bodies: { readonly key: symbol; readonly used: Body } | null | undefined;

/** The class as it was before `ringstack/fast-response`. Naming it any earlier would load all of Node's fetch. */
export function nodeResponse(): typeof Response {
  return (NodeResponse ??= Response);
}

export function symbolOf(sample: object, description: string): symbol | undefined {
  // A symbol of the same name would mean something else there.
  if (OTHER_RUNTIME) return undefined;
  return Object.getOwnPropertySymbols(sample).find((key) => key.description === description);
}

export function stateOf(message: object, key: symbol): State | undefined {
  return (message as Record<symbol, State | undefined>)[key];
}

/**
 * Makes the objects that inherit from `prototype` pass for `sample`'s kind in Node's own code, which then finds what
 * `inside` gives. A real one that inherits from `prototype` still gets insides of its own.
 */
export function forwardInsides<T>(
  prototype: T,
  sample: object,
  inside: (light: T, key: symbol) => unknown,
): void {
  for (const key of Object.getOwnPropertySymbols(sample)) {
    Object.defineProperty(prototype, key, {
      get(this: T): unknown {
        return inside(this, key);
      },
      set(this: T, value: unknown): void {
        Object.defineProperty(this, key, { value, writable: true, enumerable: true, configurable: true });
      },
    });
  }
}

/** Uses up an unread body that was made of a string or bytes. Undefined if only its stream can give it. */
export function takeSource(response: Response, stream: ReadableStream): Uint8Array | undefined {
  if (bodies === undefined) bodies = inspectBodies();
  if (!bodies) return undefined;
  const state = stateOf(response, bodies.key);
  if (state?.body?.stream !== stream || stream.locked || isOfClone(state.body)) return undefined;
  const { source, length } = state.body;
  // Reading a clone detaches the bytes that the two share. It may have happened, or be yet to come.
  const isIntact = source instanceof Uint8Array && source.length === length && length <= MAX_COPIED_BYTES;
  if (typeof source !== 'string' && !isIntact) return undefined;
  // Cancelling the stream would do too, but it makes promises and slows a short response by a tenth.
  state.body = bodies.used;
  return Buffer.from(source);
}

/**
 * A clone's body must be read. Each `clone()` splits the original's stream, and only reading frees the old one, so a
 * response that is cloned for every request would grow for ever. The order of the keys is all that shows a clone.
 */
function isOfClone(body: Body): boolean {
  return Object.keys(body)[1] !== 'source';
}

function inspectBodies(): typeof bodies {
  const [sample, other] = [new (nodeResponse())('é'), new (nodeResponse())('')];
  const key = symbolOf(sample, 'state');
  const body = key && stateOf(sample, key)?.body;
  if (!key || body?.source !== 'é' || body.length !== 2 || body.stream !== sample.body) return null;
  if (isOfClone(body) || !isOfClone(stateOf(other.clone(), key)!.body!)) return null;
  body.stream.getReader().cancel().catch(ignore);
  stateOf(other, key)!.body = body;
  return other.bodyUsed ? { key, used: body } : null;
}
