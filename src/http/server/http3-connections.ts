/** A server's open HTTP/3 connections. */
import type { QuicConnection, QuicStream } from '../../quic/api.ts';
import { ServerSession } from '../../http3/session/server-session.ts';
import type { SessionOptions } from '../../http3/session/session.ts';
import { ENABLE_CONNECT_PROTOCOL } from '../../http3/wire/frames.ts';
import { Http3Transport } from './http3-transport.ts';
import { IDLE_CLIENT_GRACE_MS, MAX_ABANDONED_HANDLERS, startSweeping } from './limits.ts';
import type { Service } from './served-request.ts';

export class Http3Connection extends ServerSession<Http3Transport> {
  readonly service: Service;
  /** Its SETTINGS have offered extended CONNECT, which cannot be taken back. */
  readonly allowsConnect: boolean;
  #abandonedHandlers = 0;

  constructor(connection: QuicConnection, service: Service, options: SessionOptions = {}) {
    super(connection, service.upgrades ? { ...options, settings: [ENABLE_CONNECT_PROTOCOL, 1] } : options);
    this.service = service;
    this.allowsConnect = Boolean(service.upgrades ?? this.extension);
    if (connection.handshakeComplete) return;
    connection.onHandshakeComplete = () => {
      for (const request of this.requests.values()) request.runIfPostponed();
    };
  }

  /** Applies the time limits. */
  sweep(elapsedMs: number): void {
    // A response's date has changed by now, and an idle connection should hold nothing.
    this.recent.clear();
    for (const request of this.requests.values()) request.sweep(elapsedMs);
  }

  override close(): void {
    super.close();
    for (const request of this.requests.values()) request.stopDiscarding();
  }

  /** A request has failed while its handler runs on. */
  abandon(handler: Promise<void>): void {
    if (++this.#abandonedHandlers === MAX_ABANDONED_HANDLERS) this.close();
    void handler.then(() => this.#abandonedHandlers--);
  }

  protected createRequest(quic: QuicStream): Http3Transport {
    return new Http3Transport(this, quic);
  }
}

export class Http3Connections {
  readonly #service: Service;
  readonly #options: SessionOptions;
  readonly #open = new Set<Http3Connection>();
  #onEmpty: (() => void) | undefined;
  #sweeper: NodeJS.Timeout | undefined;

  constructor(service: Service, options: SessionOptions) {
    this.#service = service;
    this.#options = options;
  }

  readonly accept = (quic: QuicConnection): void => {
    const connection = new Http3Connection(quic, this.#service, this.#options);
    if (this.#open.size === 0) this.#sweeper = startSweeping(this.#service.limits, this.#sweep);
    this.#open.add(connection);
    connection.onClose = () => {
      this.#open.delete(connection);
      if (this.#open.size > 0) return;
      clearInterval(this.#sweeper);
      this.#onEmpty?.();
    };
    if (this.#onEmpty) connection.close();
    connection.start();
  };

  readonly #sweep = (elapsedMs: number): void => {
    for (const connection of this.#open) connection.sweep(elapsedMs);
  };

  async close(): Promise<void> {
    const timer = setInterval(() => {
      for (const connection of this.#open) {
        if (connection.idle) connection.destroy();
        else connection.close();
      }
    }, IDLE_CLIENT_GRACE_MS);
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
      if (this.#open.size === 0) resolve();
      for (const connection of this.#open) connection.close();
    });
    clearInterval(timer);
  }

  destroy(): void {
    for (const connection of this.#open) connection.destroy();
  }
}
