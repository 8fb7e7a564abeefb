/** A pooled connection, and what is known of whether its server is still there. TCP says, but UDP does not. */
import type { IncomingHeaders } from '../../http3/api.ts';
import type { ClientSession } from '../../http3/session/client-session.ts';
import type { TcpClient } from './tcp-client.ts';

export type Client = ClientSession | TcpClient;

export interface ResponseHead {
  readonly status: number;
  readonly headers: IncomingHeaders;
}

const TICK_MS = 250;
const TICKS_TO_SUSPECT = 4;
/** With all our packets acknowledged, only a new one can show that the server has gone. */
const TICKS_TO_PING = 8;
/** A check costs a round trip, so it is made only after a pause that is far longer than one. */
const TRUSTED_ROUND_TRIPS = 20;
const LEAST_TRUSTED_MS = 100;

export class PooledConnection {
  readonly client: Client;
  readonly openedAt = performance.now();
  /** When the server last answered a request or a ping. */
  answeredAt = this.openedAt;

  readonly #onChange: () => void;
  #timer: NodeJS.Timeout | undefined;
  #pinging = false;
  /** QUIC's counters, as they were when a packet had last come. */
  #heard = { packetsReceived: 0, probeTimeouts: 0 };
  /** Ticks for which our packets have gone unanswered. */
  #silence = 0;
  /** Ticks since a packet came. */
  #quiet = 0;
  /** The silence at which requests that can go elsewhere do, and that at which the rest fail. */
  #giveUpAt = Infinity;
  #failAt = Infinity;

  constructor(client: Client, onChange: () => void) {
    this.client = client;
    this.#onChange = onChange;
  }

  /** It has left our packets unanswered for a second, and takes no more requests. */
  get suspect(): boolean {
    return this.#silence >= TICKS_TO_SUSPECT;
  }

  /** A busy server and a broken path are silent too. Only a new connection tells them from a restart. */
  get needsPathCheck(): boolean {
    return this.suspect && this.#giveUpAt === Infinity;
  }

  get answeredLately(): boolean {
    if (this.client.protocol !== 'h3') return true;
    const pause = performance.now() - this.answeredAt;
    return (
      pause < LEAST_TRUSTED_MS || pause < TRUSTED_ROUND_TRIPS * this.client.connection.stats().smoothedRttMs
    );
  }

  /** Another connection was tried. QUIC's probes back off, so the next may take as long again as the silence. */
  pathChecked(itOpened: boolean): void {
    if (!this.suspect) return;
    this.#giveUpAt = Math.min(this.#giveUpAt, 2 * this.#silence + 1);
    // The path works. What cannot be sent again is given one more probe than the rest.
    if (itOpened) this.#failAt = Math.min(this.#failAt, 4 * this.#silence + 2);
  }

  ping(): void {
    if (this.#pinging || this.client.protocol !== 'h3') return;
    this.#pinging = true;
    this.watch();
    this.client.ping(() => {
      this.#pinging = false;
      this.answeredAt = performance.now();
      this.#onChange();
    });
  }

  /** Goes on for as long as anything is pending. */
  watch(): void {
    const { client } = this;
    if (this.#timer || client.protocol !== 'h3') return;
    this.#heard = client.connection.stats();
    this.#timer = setInterval(() => this.#tick(client), TICK_MS).unref();
  }

  #tick(client: ClientSession): void {
    const stats = client.connection.stats();
    const wasSuspect = this.suspect;
    if (stats.packetsReceived > this.#heard.packetsReceived) {
      this.#heard = stats;
      this.#silence = this.#quiet = 0;
      this.#giveUpAt = this.#failAt = Infinity;
    } else if (this.#pinging || stats.probeTimeouts > this.#heard.probeTimeouts) {
      this.#silence++;
    } else if (client.waiting && ++this.#quiet === TICKS_TO_PING) {
      client.nudge();
    }

    if (this.#silence >= this.#failAt) client.abandon('all');
    else if (this.#silence >= this.#giveUpAt) client.abandon('repeatable');
    if (client.connection.closed || (client.idle && !this.#pinging && this.#silence === 0)) {
      clearInterval(this.#timer);
      this.#timer = undefined;
    }
    if (this.suspect !== wasSuspect) this.#onChange();
  }
}
