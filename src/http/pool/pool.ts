/** The connections to one origin: which of them takes a request, when another opens, and what is sent again. */
import { toError } from '../../common/errors.ts';
import { QuicError } from '../../quic/errors.ts';
import type { Http3Client } from '../../http3/api.ts';
import { Http3Error } from '../../http3/errors.ts';
import { type ClientSession, isIdempotent } from '../../http3/session/client-session.ts';
import { type ClientOptions, openSession, responseTimeout } from '../../http3/session/open.ts';
import { Member } from './member.ts';

export const MAX_CONNECTIONS = 8;
const MAX_ATTEMPTS = 4;
/** As long as Node's own `fetch` waits. */
const RESPONSE_TIMEOUT_MS = 300_000;
/** After a server has refused one more connection. */
const GROWTH_PAUSE_MS = 5000;

export interface Job<T> {
  readonly method: string;
  readonly signal?: AbortSignal;
  /** Whether `send` can be called again. */
  repeatable(): boolean;
  /** Makes its one request before it returns. */
  send(client: Http3Client): Promise<T>;
}

interface Waiter {
  /** It could not be sent again if the connection turned out to be dead. */
  readonly cautious: boolean;
  start(member: Member): void;
  fail(error: Error): void;
}

export class Pool {
  /** It has no connection and no request left. */
  onEmpty = (): void => {};

  readonly #origin: string;
  readonly #options: () => ClientOptions;
  readonly #timeoutMs: number;
  readonly #members = new Set<Member>();
  readonly #queue = new Set<Waiter>();
  #opening: AbortController | undefined;
  #mayGrowAt = 0;
  #running = 0;
  #destroyed = false;
  #dispatchDue = false;

  /** `options` is called for each connection. */
  constructor(origin: string, options: () => ClientOptions, responseTimeoutMs = RESPONSE_TIMEOUT_MS) {
    this.#origin = origin;
    this.#options = options;
    this.#timeoutMs = responseTimeout(responseTimeoutMs);
  }

  async run<T>(job: Job<T>): Promise<T> {
    this.#running++;
    try {
      return await this.#attempt(job);
    } finally {
      this.#running--;
      if (this.#members.size === 0) this.#dispatchSoon();
    }
  }

  destroy(): void {
    this.#destroyed = true;
    this.#failQueue(new Http3Error('ERR_HTTP3_ABORTED', 'the request was aborted'));
    this.#stopOpening();
    for (const { client } of this.#members) client.destroy();
  }

  async #attempt<T>(job: Job<T>): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      const askedAt = performance.now();
      const { member, result } = await this.#start(job);
      try {
        const value = await result;
        member.answeredAt = performance.now();
        return value;
      } catch (error) {
        // RFC 9114 §4.1.1: anything else may have had its effect already.
        const harmless =
          (error instanceof Http3Error && error.code === 'ERR_HTTP3_REJECTED') ||
          (!member.client.connection.handshakeComplete && wasUnreachable(error)) ||
          (member.openedAt < askedAt && wasStale(error) && isIdempotent(job.method));
        if (!harmless || !job.repeatable() || attempt === MAX_ATTEMPTS || this.#destroyed) throw error;
      }
    }
  }

  /** Waits for a free stream, and sends the request before another can take it. */
  #start<T>(job: Job<T>): Promise<{ member: Member; result: Promise<T> }> {
    const { signal } = job;
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const leave = (): void => {
        this.#queue.delete(waiter);
        clearTimeout(timer);
        signal?.removeEventListener('abort', abort);
      };
      const waiter: Waiter = {
        cautious: !isIdempotent(job.method) || !job.repeatable(),
        start: (member) => {
          leave();
          resolve({ member, result: new Promise((settle) => settle(job.send(member.client))) });
        },
        fail: (error) => {
          leave();
          reject(error);
          if (this.#queue.size === 0 && !this.#needsWitness()) this.#stopOpening();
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
      this.#dispatch();
      if (this.#members.size + this.#running === 0 && !this.#opening) this.onEmpty();
    });
  };

  #dispatch(): void {
    if (this.#needsWitness()) this.#open();
    const usable = this.#usable();
    for (const waiter of this.#queue) {
      const member = usable.find(({ client }) => client.connection.availableStreams > 0);
      if (!member) {
        const mayGrow = usable.length < MAX_CONNECTIONS && performance.now() >= this.#mayGrowAt;
        if (mayGrow || usable.length === 0) this.#open();
        return;
      }
      if (waiter.cautious && !member.answeredLately) return member.ping();
      member.watch();
      waiter.start(member);
    }
  }

  #usable(): Member[] {
    return [...this.#members].filter(({ client, doubted }) => client.acceptsRequests && !doubted);
  }

  #needsWitness(): boolean {
    return [...this.#members].some((member) => member.needsWitness);
  }

  #open(): void {
    if (this.#opening) return;
    const { signal } = (this.#opening = new AbortController());
    const options = this.#options();
    // A further connection is opened to learn whether the server answers it, which an early one does not show.
    const earlyData = this.#members.size === 0 ? options.earlyData : false;
    openSession(this.#origin, { ...options, earlyData, responseTimeoutMs: this.#timeoutMs, signal }).then(
      (client) => (signal.aborted ? client.destroy() : this.#opened(client)),
      (error) => signal.aborted || this.#failedToOpen(toError(error)),
    );
  }

  #opened(client: ClientSession): void {
    // A server that turns every connection away at once must not be called in a loop.
    if (!client.acceptsRequests) return this.#failedToOpen(turnedAway());
    const member = new Member(client, this.#dispatchSoon);
    this.#members.add(member);
    client.onGoaway = client.connection.onStreamsAvailable = this.#dispatchSoon;
    client.onClose = (error) => {
      this.#members.delete(member);
      const wasUseless = !client.used && client.connection.availableStreams === 0;
      if (wasUseless && this.#usable().length === 0) this.#failQueue(error ?? turnedAway());
      this.#dispatchSoon();
    };
    this.#finishOpening(true);
  }

  /** Requests go on waiting if there is a connection that may yet take them. */
  #failedToOpen(error: Error): void {
    this.#mayGrowAt = performance.now() + GROWTH_PAUSE_MS;
    this.#finishOpening(false);
    if (this.#usable().length === 0) this.#failQueue(error);
  }

  #finishOpening(itOpened: boolean): void {
    this.#opening = undefined;
    for (const member of this.#members) member.witnessed(itOpened);
    this.#dispatchSoon();
  }

  #stopOpening(): void {
    this.#opening?.abort();
    this.#opening = undefined;
  }

  #failQueue(error: Error): void {
    for (const waiter of this.#queue) waiter.fail(error);
  }
}

/** How a connection fails when its server has gone or restarted. */
function wasStale(error: unknown): boolean {
  if (error instanceof Http3Error) return error.code === 'ERR_HTTP3_CLOSED';
  return error instanceof QuicError && error.code !== 'ERR_QUIC_TRANSPORT';
}

/** Early data goes to one address only, and the name may have others. */
function wasUnreachable(error: unknown): boolean {
  return error instanceof QuicError && error.code === 'ERR_QUIC_UNREACHABLE';
}

function turnedAway(): Http3Error {
  return new Http3Error('ERR_HTTP3_CLOSED', 'the server closed the connection before it allowed a request');
}

function noStream(timeoutMs: number): Http3Error {
  const message = `no stream became free within ${timeoutMs} ms. Read or cancel the body of every response.`;
  return new Http3Error('ERR_HTTP3_TIMEOUT', message);
}
