import type { AsyncResource } from 'node:async_hooks';
import { toError } from '../common/errors.ts';

/** Every call into the application goes through one of these, so that no exception unwinds through the protocol. */
export class Scope {
  readonly #fail: (thrown: unknown) => void;
  readonly #context: AsyncResource | undefined;

  /** Without a `context`, handlers run in that of their caller. */
  constructor(fail: (thrown: unknown) => void, context?: AsyncResource) {
    this.#fail = fail;
    this.#context = context;
  }

  /** What `handler` throws goes to `fail`, and is returned. What its promise rejects with goes there later. */
  call<A extends unknown[]>(handler: (...args: A) => unknown, self: unknown, ...args: A): Error | undefined {
    try {
      const context = this.#context;
      const result = context ? context.runInAsyncScope(handler, self, ...args) : handler.apply(self, args);
      if (result instanceof Promise) result.catch(this.#fail);
      return undefined;
    } catch (thrown) {
      const error = toError(thrown);
      this.#fail(error);
      return error;
    }
  }
}
