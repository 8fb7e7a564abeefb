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
  return {
    Request: withPrototype(IncomingMessage, request),
    Response: withPrototype(ServerResponse, response),
  };
}

function withPrototype<Class extends new (owner: never) => object>(base: Class, prototype: unknown): Class {
  if (!(prototype instanceof base)) return base;
  // A `class` cannot be given a prototype that exists already.
  function Message(this: object, owner: never): void {
    Reflect.apply(base, this, [owner]);
  }
  Message.prototype = prototype;
  return Message as unknown as Class;
}
