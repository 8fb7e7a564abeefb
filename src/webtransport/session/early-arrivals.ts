/** Streams and datagrams that have overtaken their session (draft 02 §4.5). */
import { BUFFERED_STREAM_REJECTED, SESSION_GONE } from '../wire/codes.ts';
import { abandon, type ParkedStream } from './parked-stream.ts';
import type { Session } from './session.ts';

/** Both are for a whole connection. */
export const MAX_EARLY_STREAMS = 32;
export const MAX_EARLY_DATAGRAMS = 64;
/** How long anything waits for what should have come with it. */
export const PATIENCE_MS = 10_000;

export class EarlyArrivals {
  readonly #streams = new Map<ParkedStream, { sessionId: number; timer: NodeJS.Timeout }>();
  #datagrams: { sessionId: number; payload: Uint8Array }[] = [];

  addStream(sessionId: number, stream: ParkedStream): void {
    const reject = (): void => {
      this.#streams.delete(stream);
      abandon(stream.quic, BUFFERED_STREAM_REJECTED);
    };
    if (this.#streams.size >= MAX_EARLY_STREAMS) return reject();
    this.#streams.set(stream, { sessionId, timer: setTimeout(reject, PATIENCE_MS).unref() });
  }

  addDatagram(sessionId: number, payload: Uint8Array): void {
    if (this.#datagrams.push({ sessionId, payload }) > MAX_EARLY_DATAGRAMS) this.#datagrams.shift();
  }

  /** Gives `session` what has waited for `id`. With no session, that is refused. */
  release(id: number, session?: Session): void {
    for (const [stream, { sessionId, timer }] of this.#streams) {
      if (sessionId !== id) continue;
      clearTimeout(timer);
      this.#streams.delete(stream);
      if (session) session.addStream(stream);
      else abandon(stream.quic, SESSION_GONE);
    }
    for (const { sessionId, payload } of this.#datagrams)
      if (sessionId === id) session?.datagrams.receive(payload);
    this.#datagrams = this.#datagrams.filter(({ sessionId }) => sessionId !== id);
  }
}
