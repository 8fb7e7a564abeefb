/** The connections to one origin: which of them takes a request, when another opens, and what is sent again. */
import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { toError } from '../../common/errors.ts';
import { QuicError } from '../../quic/errors.ts';
import { Http3Error } from '../../http3/errors.ts';
import { isIdempotent } from '../../http3/session/client-session.ts';
import { type ClientOptions, openSession, responseTimeout } from '../../http3/client.ts';
import { type Client, PooledConnection, type ResponseHead } from './pooled-connection.ts';
import type { Route } from './route.ts';

export const MAX_CONNECTIONS = 8;
/** Each of these carries one request at a time. */
const MAX_HTTP1_CONNECTIONS = 256;
const MAX_HTTP1_HANDSHAKES = 16;
const MAX_ATTEMPTS = 4;
/** As long as Node's own `fetch` waits. */
const RESPONSE_TIMEOUT_MS = 300_000;
/** After a server has refused one more connection. */
const GROWTH_PAUSE_MS = 5000;
const MAX_SESSIONS = 256;
const NO_HTTP3 = ['ERR_QUIC_UNREACHABLE', 'ERR_QUIC_HANDSHAKE_TIMEOUT', 'ERR_QUIC_VERSION'];

/** A connection serves many callers, so its sockets, timers and callbacks must have the async context of none. */
const outsideCallers = AsyncLocalStorage.snapshot();

export interface Job<T extends ResponseHead> {
  readonly method: string;
  readonly signal?: AbortSignal;
  /** Whether `send` can be called again. */
  repeatable(): boolean;
  /** Makes its one request before it returns. It runs in the async context that called `run`. */
  send(client: Client, pool: Pool): Promise<T>;
}

interface PoolOptions {
  readonly responseTimeoutMs?: number;
  /** With one, the pool may fall back to TCP, and remembers that under the key. */
  readonly routeKey?: string;
}

interface Waiter {
  /** It could not be sent again if the connection turned out to be dead. */
  readonly needsLiveServer: boolean;
  start(pooled: PooledConnection): void;
  fail(error: Error): void;
}

export class Pool {
  /** It has no connection and no request left. */
  onEmpty = (): void => {};

  readonly #origin: string;
  readonly #options: () => ClientOptions;
  readonly #timeoutMs: number;
  readonly #routeKey: string | undefined;
  readonly #connections = new Set<PooledConnection>();
  readonly #queue = new Set<Waiter>();
  readonly #opening = new Set<AbortController>();
  #route: Route | undefined;
  #earlyDataFailed = false;
  #mayGrowAt = 0;
  #running = 0;
  #destroyed = false;
  #dispatchDue = false;

  /** `options` is called for each connection. */
  constructor(
    origin: string,
    options: () => ClientOptions,
    { responseTimeoutMs = RESPONSE_TIMEOUT_MS, routeKey }: PoolOptions,
  ) {
    this.#origin = origin;
    this.#options = options;
    this.#timeoutMs = responseTimeout(responseTimeoutMs);
    this.#routeKey = routeKey;
  }

  /** Whether other requests can go on while one keeps its place on `client`. */
  hasRoomBeside(client: Client): boolean {
    if (client.protocol !== 'http/1.1') return client.connection.availableStreams > 0;
    return this.#queue.size === 0 || this.#connections.size < MAX_HTTP1_CONNECTIONS;
  }

  async run<T extends ResponseHead>(job: Job<T>): Promise<T> {
    this.#running++;
    try {
      for (let attempt = 1; ; attempt++) {
        const askedAt = performance.now();
        const { pooled, result } = await this.#start(job);
        try {
          const value = await result;
          pooled.answeredAt = performance.now();
          this.#route?.learn(pooled.client, value);
          return value;
        } catch (error) {
          const mayRetry = attempt < MAX_ATTEMPTS && !this.#destroyed && job.repeatable();
          // Only a connection that was opened for early data fails like this, and only safe requests go early.
          const mayFallBack = this.#route !== undefined && foundNoHttp3(error);
          this.#earlyDataFailed ||= mayFallBack;
          if (!mayRetry || !(mayFallBack || isSafeToRetry(error, job.method, pooled, askedAt))) throw error;
        }
      }
    } catch (error) {
      throw !this.#route && foundNoHttp3(error) ? suggestingFallback(error) : error;
    } finally {
      this.#running--;
      if (this.#connections.size === 0) this.#dispatchSoon();
    }
  }

  destroy(): void {
    this.#destroyed = true;
    this.#failQueue(new Http3Error('ERR_HTTP3_ABORTED', 'the request was aborted'));
    this.#stopOpening();
    for (const { client } of this.#connections) client.destroy();
  }

  /** Waits for a free stream, and sends the request before another can take it. */
  #start<T extends ResponseHead>(job: Job<T>): Promise<{ pooled: PooledConnection; result: Promise<T> }> {
    const { signal } = job;
    const caller = new AsyncResource('ringstack.request');
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const leave = (): void => {
        this.#queue.delete(waiter);
        clearTimeout(timer);
        signal?.removeEventListener('abort', abort);
      };
      const waiter: Waiter = {
        needsLiveServer: !isIdempotent(job.method) || !job.repeatable(),
        start: (pooled) => {
          leave();
          const send = (): Promise<T> => caller.runInAsyncScope(() => job.send(pooled.client, this));
          resolve({ pooled, result: new Promise((settle) => settle(send())) });
        },
        fail: (error) => {
          leave();
          reject(error);
          if (this.#queue.size === 0 && !this.#needsPathCheck()) this.#stopOpening();
          this.#dispatchSoon();
        },
      };
      const abort = (): void => waiter.fail(signal!.reason as Error);
      const timer = setTimeout(() => waiter.fail(noStream(this.#timeoutMs)), this.#timeoutMs);
      signal?.addEventListener('abort', abort);
      this.#queue.add(waiter);
      this.#dispatchSoon();
    });
  }

  readonly #dispatchSoon = (): void => {
    if (this.#dispatchDue) return;
    this.#dispatchDue = true;
    queueMicrotask(() => {
      this.#dispatchDue = false;
      outsideCallers(() => this.#dispatch());
      if (this.#connections.size + this.#running + this.#opening.size === 0) this.onEmpty();
    });
  };

  #dispatch(): void {
    if (this.#needsPathCheck() && this.#opening.size === 0) this.#open();
    const usable = this.#usable();
    for (const waiter of this.#queue) {
      const pooled = usable.find(({ client }) => client.connection.availableStreams > 0);
      if (!pooled) return this.#grow(usable);
      if (waiter.needsLiveServer && !pooled.answeredLately) return pooled.ping();
      pooled.watch();
      waiter.start(pooled);
    }
  }

  #grow(usable: readonly PooledConnection[]): void {
    if (usable.length > 0 && performance.now() < this.#mayGrowAt) return;
    const atOnce =
      usable[0]?.client.protocol === 'http/1.1'
        ? Math.min(MAX_HTTP1_CONNECTIONS - usable.length, MAX_HTTP1_HANDSHAKES, this.#queue.size)
        : Math.min(MAX_CONNECTIONS - usable.length, 1);
    while (this.#opening.size < atOnce) this.#open();
  }

  #usable(): PooledConnection[] {
    return [...this.#connections].filter(({ client, suspect }) => client.acceptsRequests && !suspect);
  }

  #needsPathCheck(): boolean {
    return [...this.#connections].some((pooled) => pooled.needsPathCheck);
  }

  #open(): void {
    const opening = new AbortController();
    const { signal } = opening;
    this.#opening.add(opening);
    const options = this.#options();
    // A further connection is opened to learn whether the server answers it, which an early one does not show.
    const earlyData = this.#connections.size === 0 ? options.earlyData : false;
    this.#connect({ ...options, earlyData, responseTimeoutMs: this.#timeoutMs, signal }).then(
      (client) => (this.#opening.delete(opening) ? this.#opened(client) : client.destroy()),
      (error) => this.#opening.delete(opening) && this.#failedToOpen(toError(error)),
    );
  }

  async #connect(options: ClientOptions & { signal: AbortSignal }): Promise<Client> {
    if (this.#routeKey === undefined) return openSession(this.#origin, options);
    this.#route ??= (await import('./route.ts')).routeFor(this.#routeKey, this.#origin);
    // A request that cannot be sent again must wait until it is known which way works.
    const mustWait = this.#earlyDataFailed || [...this.#queue].some((waiter) => waiter.needsLiveServer);
    return this.#route.connect(mustWait ? { ...options, earlyData: false } : options);
  }

  #opened(client: Client): void {
    // A server that turns every connection away at once must not be called in a loop.
    if (!client.acceptsRequests) return this.#failedToOpen(closedAtOnce());
    const pooled = new PooledConnection(client, this.#dispatchSoon);
    this.#connections.add(pooled);
    client.onGoaway = client.connection.onStreamsAvailable = this.#dispatchSoon;
    client.onClose = (error) => {
      this.#connections.delete(pooled);
      const wasUseless = !client.used && client.connection.availableStreams === 0;
      if (wasUseless && this.#usable().length === 0) this.#failQueue(error ?? closedAtOnce());
      this.#dispatchSoon();
    };
    this.#finishOpening(true);
  }

  /** Requests go on waiting if there is a connection that may yet take them. */
  #failedToOpen(error: Error): void {
    this.#mayGrowAt = performance.now() + GROWTH_PAUSE_MS;
    this.#finishOpening(false);
    if (this.#usable().length + this.#opening.size === 0) this.#failQueue(error);
  }

  #finishOpening(itOpened: boolean): void {
    for (const pooled of this.#connections) pooled.pathChecked(itOpened);
    this.#dispatchSoon();
  }

  #stopOpening(): void {
    for (const opening of this.#opening) opening.abort();
    this.#opening.clear();
  }

  #failQueue(error: Error): void {
    for (const waiter of this.#queue) waiter.fail(error);
  }
}

/** Options for each new connection, which resumes the session that the last one left under `key`. */
export function resuming(
  sessions: Map<string, Uint8Array>,
  key: string,
  options: ClientOptions,
): () => ClientOptions {
  const onSession: ClientOptions['onSession'] = (fresh) => {
    sessions.set(key, fresh);
    if (sessions.size > MAX_SESSIONS) sessions.delete(sessions.keys().next().value!);
    options.onSession?.(fresh);
  };
  return () => {
    // RFC 8446 §C.4: a ticket is used once.
    const session = sessions.get(key) ?? options.session;
    sessions.delete(key);
    return { ...options, session, onSession };
  };
}

/** The path and query. `search` would leave out a question mark with nothing after it. */
export function requestTarget({ pathname, search, href }: URL): string {
  return pathname + (search || (href.split('#')[0].endsWith('?') ? '?' : ''));
}

/** RFC 9114 §4.1.1: after any other failure, the request may have had its effect already. */
function isSafeToRetry(error: unknown, method: string, pooled: PooledConnection, askedAt: number): boolean {
  if (!(error instanceof Http3Error || error instanceof QuicError)) return false;
  const { code } = error;
  if (code === 'ERR_HTTP3_REJECTED') return true;
  // Early data goes to one address only, and the name may have others.
  if (code === 'ERR_QUIC_UNREACHABLE' && !pooled.client.connection.handshakeComplete) return true;
  // We gave it up ourselves, so that it could go to another connection.
  if (code === 'ERR_HTTP3_CLOSED' && pooled.suspect) return isIdempotent(method);
  const serverHasGone =
    error instanceof QuicError ? code !== 'ERR_QUIC_TRANSPORT' : code === 'ERR_HTTP3_CLOSED';
  return serverHasGone && pooled.openedAt < askedAt && isIdempotent(method);
}

function foundNoHttp3(error: unknown): error is QuicError {
  return error instanceof QuicError && NO_HTTP3.includes(error.code);
}

function suggestingFallback({ code, message, errorCode, remote }: QuicError): QuicError {
  const advice = 'To try TCP as well, give `fallback: true` (--fallback).';
  return new QuicError(code, `${message.replace(/\.$/, '')}. ${advice}`, errorCode, remote);
}

function closedAtOnce(): Http3Error {
  return new Http3Error('ERR_HTTP3_CLOSED', 'the server closed the connection before it allowed a request');
}

function noStream(timeoutMs: number): Http3Error {
  const message = `no stream became free within ${timeoutMs} ms. Read or cancel the body of every response.`;
  return new Http3Error('ERR_HTTP3_TIMEOUT', message);
}
