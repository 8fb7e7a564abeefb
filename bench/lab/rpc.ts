/** Calls between the runner, its agents and their workers: a line of JSON each way, over standard streams. */
import type { ChildProcess } from 'node:child_process';
import { createInterface } from 'node:readline';
import { type Code, RingstackError, toError } from '../../src/common/errors.ts';

/** An object in another process. */
export type Remote<T> = {
  readonly [K in keyof T]: T[K] extends (...args: infer A) => infer R
    ? (...args: A) => Promise<Awaited<R>>
    : never;
};

export type Call = (method: string, args: unknown[]) => Promise<unknown>;

interface Request {
  readonly id: number;
  readonly method: string;
  readonly args: unknown[];
}

interface Reply {
  readonly id: number;
  readonly result?: unknown;
  readonly error?: { readonly code: string; readonly message: string };
}

/** Sets replies apart from whatever else is printed, such as a login banner. */
const REPLY = 'ringstack-reply ';

export function remote<T>(call: Call): Remote<T> {
  return new Proxy({} as Remote<T>, {
    // With a `then` it would be taken for a promise.
    get: (_, method: string) => (method === 'then' ? undefined : (...args: unknown[]) => call(method, args)),
  });
}

/** Calls into `child`. Once `ended` settles, every call fails with the error that it gives. */
export function callerOf(child: ChildProcess, ended: Promise<Error>): Call {
  const waiting = new Map<number, (reply: Reply) => void>();
  let nextId = 0;
  // A write to a process that has gone is reported through `ended`.
  child.stdin!.on('error', () => {});
  createInterface({ input: child.stdout! }).on('line', (line) => {
    if (!line.startsWith(REPLY)) return;
    const reply = JSON.parse(line.slice(REPLY.length)) as Reply;
    waiting.get(reply.id)?.(reply);
    waiting.delete(reply.id);
  });

  return (method, args) =>
    new Promise((resolve, reject) => {
      const id = nextId++;
      waiting.set(id, ({ result, error }) =>
        error ? reject(new RingstackError(error.code as Code, error.message)) : resolve(result),
      );
      void ended.then(reject);
      child.stdin!.write(`${JSON.stringify({ id, method, args } satisfies Request)}\n`);
    });
}

/** Answers calls to the methods of `target`, and exits when the caller goes away, however that happens. */
export function answerCalls(target: object): void {
  const answer = async ({ id, method, args }: Request): Promise<Reply> => {
    try {
      const methods = target as Record<string, (...args: unknown[]) => unknown>;
      return { id, result: await methods[method](...args) };
    } catch (thrown) {
      const { code = 'ERR_BENCH', message } = toError(thrown) as NodeJS.ErrnoException;
      return { id, error: { code, message } };
    }
  };

  const leave = (): never => process.exit();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, leave);
  process.stdout.on('error', leave);
  createInterface({ input: process.stdin })
    .on('close', leave)
    .on('line', (line) => {
      void answer(JSON.parse(line) as Request).then((reply) =>
        process.stdout.write(`\n${REPLY}${JSON.stringify(reply)}\n`),
      );
    });
}
