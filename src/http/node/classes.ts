/** The classes of a listener's requests and responses. */
import { IncomingMessage, ServerResponse } from 'node:http';

export interface MessageClasses {
  readonly Request: typeof IncomingMessage;
  readonly Response: typeof ServerResponse;
}

/**
 * An Express app begins by giving both objects the prototypes that it keeps as `request` and `response`. From then
 * on V8 makes a new hidden class for every property added, which costs more than all the rest of a small request.
 * Objects that are born with those prototypes are spared that.
 */
export function classesFor(listener: object): MessageClasses {
  const { request, response } = listener as { request?: unknown; response?: unknown };
  const plain = new IncomingMessage(undefined as never);
  return {
    Request: onlyExtends(request, plain) ? withPrototype(IncomingMessage, request) : IncomingMessage,
    Response: onlyExtends(response, new ServerResponse(plain))
      ? withPrototype(ServerResponse, response)
      : ServerResponse,
  };
}

/** What replaces a member of Node's would run while the object is made. On node:http it runs only in the app. */
function onlyExtends(prototype: unknown, plain: object): boolean {
  const base: unknown = Object.getPrototypeOf(plain);
  for (let link = prototype; link !== base; link = Object.getPrototypeOf(link)) {
    if (typeof link !== 'object' || !link || Reflect.ownKeys(link).some((key) => key in plain)) return false;
  }
  return true;
}

function withPrototype<Class extends new (owner: never) => object>(base: Class, prototype: unknown): Class {
  // A `class` cannot be given a prototype that exists already.
  function Message(this: object, owner: never): void {
    Reflect.apply(base, this, [owner]);
  }
  Message.prototype = prototype;
  return Message as unknown as Class;
}
