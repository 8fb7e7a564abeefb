/** A safe request made before the handshake is complete (RFC 8470 §4, §5.2). */
import type { QuicConnection } from '../../quic/api.ts';
import type { ClientStream, OutgoingHeaders } from '../api.ts';
import { ignore } from '../../common/runtime.ts';
import type { OutgoingRequest } from './outgoing-request.ts';

const TOO_EARLY = 425;

/** It goes early once it has ended with no body, as nothing then needs keeping to send it again after a 425. */
export class EarlyRequest implements ClientStream {
  onResponse: ClientStream['onResponse'] = ignore;
  onInformational: ClientStream['onInformational'] = ignore;
  onData: ClientStream['onData'] = ignore;
  onTrailers: ClientStream['onTrailers'] = ignore;
  onEnd: ClientStream['onEnd'] = ignore;
  onDrain: ClientStream['onDrain'] = ignore;
  onStopSending: ClientStream['onStopSending'] = ignore;
  onClose: ClientStream['onClose'] = ignore;

  readonly #connection: QuicConnection;
  readonly #sendAgain: () => OutgoingRequest;
  #current: OutgoingRequest;
  #hasBody = false;
  #wentEarly = false;

  constructor(first: OutgoingRequest, connection: QuicConnection, sendAgain: () => OutgoingRequest) {
    this.#connection = connection;
    this.#sendAgain = sendAgain;
    this.#current = this.#follow(first);
  }

  get closed(): boolean {
    return this.#current.closed;
  }

  write(chunk: Uint8Array, onReleased?: () => void): boolean {
    this.#hasBody = true;
    return this.#current.write(chunk, onReleased);
  }

  end(trailers?: OutgoingHeaders): void {
    this.#current.end(trailers);
    if (this.#hasBody || trailers || this.#connection.handshakeComplete) return;
    this.#wentEarly = true;
    this.#current.sendEarly();
  }

  pause(): void {
    this.#current.pause();
  }

  resume(): void {
    this.#current.resume();
  }

  setUnread(count: number): void {
    this.#current.setUnread(count);
  }

  abort(reason?: Error): void {
    this.#current.abort(reason);
  }

  #follow(request: OutgoingRequest): OutgoingRequest {
    request.onResponse = (status, headers) => {
      if (status === TOO_EARLY && this.#wentEarly && this.#connection.earlyData === 'accepted') this.#retry();
      else this.onResponse(status, headers);
    };
    request.onInformational = (status, headers) => this.onInformational(status, headers);
    request.onData = (bytes, start, end) => this.onData(bytes, start, end);
    request.onTrailers = (trailers) => this.onTrailers(trailers);
    request.onEnd = () => this.onEnd();
    request.onDrain = () => this.onDrain();
    request.onStopSending = () => this.onStopSending();
    request.onClose = (error) => this.onClose(error);
    return request;
  }

  /** No response can be read before the handshake is complete, so the second request is never early. */
  #retry(): void {
    const refused = this.#current;
    this.#wentEarly = false;
    this.#current = this.#follow(this.#sendAgain());
    this.#current.end();
    refused.onClose = ignore;
    refused.abort();
  }
}
