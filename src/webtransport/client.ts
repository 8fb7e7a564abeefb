import type { ClientOptions } from '../http3/client.ts';
import { toRecord } from '../http3/wire/web-headers.ts';
import type { WebTransportHash } from './certificates.ts';
import { toBytes } from './session/buffer-source.ts';
import { dial } from './session/dial.ts';
import { SessionFacade } from './session/facade.ts';
import { Session } from './session/session.ts';

/** The W3C's options, and those of `connect` in `ringstack/http3`, such as `ca` and `backend`. */
export interface WebTransportOptions extends Omit<ClientOptions, 'earlyData'> {
  /** Trusts exactly these certificates, in place of any CA. Each must be ECDSA P-256, and last at most 14 days. */
  serverCertificateHashes?: readonly WebTransportHash[];
  /** Application protocols for the server to choose from. */
  protocols?: readonly string[];
  /** For the request. `origin` defaults to the URL's. */
  headers?: ConstructorParameters<typeof Headers>[0];
  /** `bytes` allows a BYOB reader of datagrams. */
  datagramsReadableType?: 'bytes';
  /** A permission that is not used: each session has its own connection. */
  allowPooling?: boolean;
  /** Always met. */
  requireUnreliable?: boolean;
  /** A hint that has no effect; `congestion` chooses the controller. */
  congestionControl?: 'default' | 'throughput' | 'low-latency';
}

const PROTOCOL_NAME = /^[ -~]{1,512}$/;

/** A session with a server. It keeps the process alive until it is closed. */
export class WebTransport extends SessionFacade {
  static readonly supportsReliableOnly = false;

  constructor(url: string | URL, options: WebTransportOptions = {}) {
    const { serverCertificateHashes = [], protocols = [], headers, datagramsReadableType, ...rest } = options;
    const parsed = URL.canParse(String(url)) ? new URL(url) : undefined;
    if (parsed?.protocol !== 'https:' || parsed.href.includes('#')) {
      throw new DOMException(
        `WebTransport needs an https: URL with no fragment, not ${String(url)}`,
        'SyntaxError',
      );
    }
    if (new Set(protocols).size < protocols.length || !protocols.every((name) => PROTOCOL_NAME.test(name))) {
      throw new DOMException(
        'protocols must differ, and have 1 to 512 printable ASCII characters',
        'SyntaxError',
      );
    }
    const isPinned = serverCertificateHashes.length > 0;
    if (isPinned && options.allowPooling) {
      throw new DOMException('serverCertificateHashes cannot be used with allowPooling', 'NotSupportedError');
    }
    const hashes = serverCertificateHashes
      .filter(({ algorithm }) => String(algorithm).toLowerCase() === 'sha-256')
      .map(({ value }) => toBytes(value).slice());
    const target = {
      url: parsed,
      headers: toRecord(new Headers(headers)),
      protocols: [...protocols],
      hashes: isPinned ? hashes : undefined,
    };
    const session = new Session(datagramsReadableType);
    super(session);
    dial(session, target, rest).catch((error) => session.fail(error));
  }
}
