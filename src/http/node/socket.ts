/** What a node:http listener has as `req.socket`. It stands for one request. */
import type { X509Certificate } from 'node:crypto';
import type { AddressInfo } from 'node:net';
import { Duplex, type DuplexOptions } from 'node:stream';
import { TLSSocket } from 'node:tls';
import { ignore } from '../../common/runtime.ts';
import type { OutgoingHeaders } from '../../http3/api.ts';
import type { Connection } from '../../quic/connection/connection.ts';
import type { ServedRequest } from '../server/served-request.ts';

type Methods = Record<string, (...args: unknown[]) => unknown>;

const HIGH_WATER = 64 << 10;
/** From this size, the end of a body is sent from the listener's own buffers, and not from a copy. */
const MIN_UNCOPIED_BYTES = 32 << 10;
/** It is sent in pieces of this size, so that a timeout can tell a slow client from one that has stopped. */
const PIECE_BYTES = 256 << 10;
/** Linux's largest send buffer. This much of a response is still delivered after `destroy`, as on TCP. */
const MAX_LINGERING_BYTES = 4 << 20;

/** A stream that passes for a TLSSocket, and answers for its connection. */
export abstract class StreamSocket extends Duplex {
  readonly encrypted = true;
  readonly connecting = false;
  readonly pending = false;
  readonly remoteAddress: string;
  readonly remotePort: number;
  readonly remoteFamily: string;
  readonly alpnProtocol: string;
  readonly authorized: boolean;
  /** Next.js looks here for the server whose `upgrade` it listens to. */
  readonly server: object | undefined;
  bytesRead = 0;
  bytesWritten = 0;
  declare timeout: number | undefined;
  declare setTimeout: TLSSocket['setTimeout'];

  readonly #stream: ServedRequest;

  constructor(stream: ServedRequest, options: DuplexOptions) {
    super(options);
    ({ address: this.remoteAddress, port: this.remotePort, family: this.remoteFamily } = stream.remote);
    this.alpnProtocol = stream.protocol;
    this.authorized = stream.authorized;
    this.server = stream.server;
    this.#stream = stream;
    this.on('error', ignore);
  }

  static {
    // A method that needs a TLS connection asks the real one. Over QUIC, Node's own code then finds none.
    const [methods, inherited] = [this.prototype, TLSSocket.prototype] as unknown as Methods[];
    for (const name of [
      'exportKeyingMaterial',
      'getCertificate',
      'getX509Certificate',
      'getFinished',
      'getPeerFinished',
      'getSharedSigalgs',
    ]) {
      methods[name] = function (this: StreamSocket, ...args: unknown[]): unknown {
        return inherited[name].apply(this.#tls ?? this, args);
      };
    }
    // So it is an instance of TLSSocket, whose other members do nothing without a handle.
    Object.setPrototypeOf(this.prototype, TLSSocket.prototype);
  }

  get #tls(): TLSSocket | undefined {
    const socket = this.#stream.connection as TLSSocket | undefined;
    try {
      return socket?.encrypted ? socket : undefined;
    } catch {
      // node:http2's proxy of a socket throws once its session has closed.
      return undefined;
    }
  }

  get #quic(): Connection | undefined {
    return this.alpnProtocol === 'h3' ? (this.#stream.connection as Connection) : undefined;
  }

  address(): Partial<AddressInfo> {
    if (!this.#quic) return this.#tls?.address() ?? {};
    const { socket, paths } = this.#quic;
    // A socket that is bound to every address may know which one this client chose.
    const { localAddress: address = socket.local.address } = paths.active.peer as { localAddress?: string };
    const isMapped = socket.local.family === 'IPv6' && !address.includes(':');
    return { ...socket.local, address: isMapped ? `::ffff:${address}` : address };
  }

  get localAddress(): string | undefined {
    return this.address().address;
  }

  get localPort(): number | undefined {
    return this.address().port;
  }

  get localFamily(): string | undefined {
    return this.address().family;
  }

  get bufferSize(): number {
    return this.writableLength;
  }

  get servername(): string | false {
    return (this.#quic?.serverName ?? (this.#tls as { servername?: string })?.servername) || false;
  }

  get authorizationError(): string | null {
    if (this.authorized || !this.#stream.requestsCertificate) return null;
    return this.#stream.peerCertificate ? 'CERT_UNTRUSTED' : 'UNABLE_TO_GET_ISSUER_CERT';
  }

  getCipher(): object | undefined {
    const name = this.#quic?.cipherSuite;
    return name ? { name, standardName: name, version: 'TLSv1.3' } : this.#tls?.getCipher();
  }

  getProtocol(): string | null {
    return this.#quic ? 'TLSv1.3' : (this.#tls?.getProtocol() ?? null);
  }

  isSessionReused(): boolean {
    return this.#quic?.resumed ?? this.#tls?.isSessionReused() ?? false;
  }

  getPeerX509Certificate(): X509Certificate | undefined {
    return this.#stream.peerCertificate;
  }

  getPeerCertificate(detailed = false): object {
    if (detailed && this.#tls) return this.#tls.getPeerCertificate(true);
    const { peerCertificate } = this.#stream;
    if (!peerCertificate) return {};
    return withIssuers(peerCertificate, (detailed && this.#quic?.peerCertificates.slice(1)) || []);
  }

  // These two would change a connection, which one request does not own.
  setMaxSendFragment(): boolean {
    return false;
  }

  renegotiate(_options: object, callback?: (error: Error) => void): boolean {
    if (callback) process.nextTick(callback, new Error('a request cannot renegotiate its TLS connection'));
    return false;
  }

  /** Puts off the timeout. */
  touch(): void {
    if (this.timeout) this.setTimeout(this.timeout);
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, next: () => void): void {
    this._writev([{ chunk }], next);
  }

  abstract override _writev(writes: { chunk: Buffer }[], next: () => void): void;

  override destroy(error?: Error): this {
    if (this.timeout) this.setTimeout(0);
    return super.destroy(error);
  }
}

/** It carries only the bodies of its request. */
export class RequestSocket extends StreamSocket {
  /** The response's `content-length`. */
  bodyLength = NaN;
  /** `res.end` has been called, so no write has to wait for room. */
  isEnding = false;

  readonly #stream: ServedRequest;
  /** Asks for the next write. */
  #next: (() => void) | undefined;
  #unsentBytes = 0;
  #streamEnded = false;

  constructor(stream: ServedRequest) {
    super(stream, { highWaterMark: HIGH_WATER, autoDestroy: false, emitClose: false });
    this.#stream = stream;
    stream.onDrain = () => this.#proceed();
  }

  /** `IncomingMessage` calls this when it wants more. */
  override resume(): this {
    this.#stream.resume();
    return this;
  }

  override pause(): this {
    this.#stream.pause();
    return this;
  }

  /** The response's last chunk has been written here. Ending at once lets the end share a packet with it. */
  endBody(trailers?: OutgoingHeaders): void {
    this.isEnding = true;
    this.#proceed();
    if (!this.destroyed) this.#endStream(trailers);
  }

  override _read(): void {}

  override _writev(writes: { chunk: Buffer }[], next: () => void): void {
    const chunks = writes.map(({ chunk }) => chunk);
    const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    if (length === 0) return next();
    this.touch();
    this.bytesWritten += length;
    if (this.isEnding && length >= MIN_UNCOPIED_BYTES) return this.#sendUncopied(chunks, length, next);
    // A writer may reuse its buffer once it is called back, and must not wait a round trip for that.
    if (this.#stream.write(Buffer.concat(chunks, length)) || this.isEnding || this.#stream.closed) next();
    else this.#next = next;
  }

  override _final(done: () => void): void {
    done();
    this.destroy();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    if (this.bytesWritten === this.bodyLength) this.#endStream();
    if (!this.#streamEnded || this.#unsentBytes > MAX_LINGERING_BYTES) this.#stream.abort(error ?? undefined);
    else if (!this.#stream.closed) this.#stream.stopReading();
    this.#proceed();
    done(error);
    process.nextTick(() => this.emit('close', Boolean(error)));
  }

  #sendUncopied(chunks: Buffer[], length: number, next: () => void): void {
    this.#unsentBytes = length;
    for (const chunk of chunks) {
      for (let at = 0; at < chunk.length; at += PIECE_BYTES) {
        const piece = chunk.subarray(at, at + PIECE_BYTES);
        this.#stream.write(piece, () => {
          this.touch();
          if ((this.#unsentBytes -= piece.length) === 0) process.nextTick(next);
        });
      }
    }
  }

  #endStream(trailers?: OutgoingHeaders): void {
    if (this.#streamEnded) return;
    this.#streamEnded = true;
    this.#stream.end(trailers);
  }

  #proceed(): void {
    const next = this.#next;
    this.#next = undefined;
    this.touch();
    next?.();
  }
}

/** A client may send any certificates, so only one that has signed `certificate` counts as its issuer. */
function withIssuers(certificate: X509Certificate, [next, ...rest]: X509Certificate[]): object {
  const fields = certificate.toLegacyObject();
  if (!next || !certificate.checkIssued(next) || !certificate.verify(next.publicKey)) return fields;
  return { ...fields, issuerCertificate: withIssuers(next, rest) };
}
