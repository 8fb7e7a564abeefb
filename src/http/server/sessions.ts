import type { QuicConnection } from '../../quic/api.ts';
import { ServerSession, type ServerSessionOptions } from '../../http3/session/server-session.ts';
import { DEFAULT_LIMITS, startSweeping } from '../../http3/serving/request-limits.ts';

/** How long a closing server waits for a client with no requests, which may well have gone. */
const IDLE_CLIENT_GRACE_MS = 500;

/** A server's open connections. */
export class Sessions {
  readonly #options: ServerSessionOptions;
  readonly #open = new Set<ServerSession>();
  #onEmpty: (() => void) | undefined;
  #sweeper: NodeJS.Timeout | undefined;

  constructor(options: ServerSessionOptions) {
    this.#options = options;
  }

  readonly accept = (connection: QuicConnection): void => {
    const session = new ServerSession(connection, this.#options);
    if (this.#open.size === 0)
      this.#sweeper = startSweeping(this.#options.requestLimits ?? DEFAULT_LIMITS, this.#sweep);
    this.#open.add(session);
    session.onClose = () => {
      this.#open.delete(session);
      if (this.#open.size > 0) return;
      clearInterval(this.#sweeper);
      this.#onEmpty?.();
    };
    if (this.#onEmpty) session.close();
    session.start();
  };

  readonly #sweep = (elapsedMs: number): void => {
    for (const session of this.#open) session.sweep(elapsedMs);
  };

  async close(): Promise<void> {
    const sweep = setInterval(() => {
      for (const session of this.#open) if (session.idle) session.destroy();
    }, IDLE_CLIENT_GRACE_MS);
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
      if (this.#open.size === 0) resolve();
      for (const session of this.#open) session.close();
    });
    clearInterval(sweep);
  }

  destroy(): void {
    for (const session of this.#open) session.destroy();
  }
}
