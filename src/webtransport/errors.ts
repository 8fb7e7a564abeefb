/** `source` says whether one stream or the whole session has failed. */
export interface WebTransportErrorOptions {
  source?: 'stream' | 'session';
  streamErrorCode?: number | null;
  cause?: unknown;
}

const MAX_CODE = 0xffffffff;

/** Given to a stream's `abort` or `cancel`, it carries `streamErrorCode` to the peer. */
export class WebTransportError extends DOMException {
  readonly source: 'stream' | 'session';
  readonly streamErrorCode: number | null;

  /** Browsers take one object, with the message in it; the standard takes two arguments. */
  constructor(
    message: string | (WebTransportErrorOptions & { message?: string }) = '',
    options: WebTransportErrorOptions = {},
  ) {
    super(typeof message === 'string' ? message : (message.message ?? ''), 'WebTransportError');
    const {
      source = 'stream',
      streamErrorCode = null,
      cause,
    } = typeof message === 'string' ? options : message;
    this.source = source;
    this.streamErrorCode =
      streamErrorCode === null ? null : Math.min(Math.max(Math.round(streamErrorCode) || 0, 0), MAX_CODE);
    if (cause !== undefined) Object.defineProperty(this, 'cause', { value: cause, configurable: true });
  }
}
