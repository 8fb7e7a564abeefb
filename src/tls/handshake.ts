/** Cuts CRYPTO bytes into messages, and feeds them to one side's steps of the handshake. */
import { X509Certificate } from 'node:crypto';
import { EMPTY, writeU32 } from '../common/bytes.ts';
import { ignore } from '../common/runtime.ts';
import type { CipherSuiteName } from '../crypto/provider.ts';
import { HEADER_LENGTH, type MessageName, messageName, MessageType } from './messages.ts';
import {
  type GroupName,
  illegalParameter,
  INITIAL,
  type Level,
  protocolError,
  type TlsTransport,
  TransportViolation,
} from './session.ts';

const LEVEL_NAMES = ['Initial', 'Handshake', '1-RTT'];

/** What a side waits for. */
export interface Expectation {
  readonly level: Level;
  readonly names: readonly MessageName[];
  /** In place of a message. It never rejects. */
  readonly settled?: Promise<unknown>;
}

export function expect(level: Level, ...names: MessageName[]): Expectation {
  return { level, names };
}

/**
 * Steps of a handshake, written in the order in which they happen: each `yield` gives the next message.
 * Their state is their local variables, so it goes when they return.
 */
export type Steps<Result> = Generator<Expectation, Result, Uint8Array>;

/** A step's `await`. No message may come meanwhile, and the connection's handshake timeout bounds it. */
export function* awaited<T>(level: Level, promise: Promise<T>): Steps<T> {
  let result!: PromiseSettledResult<T>;
  yield { level, names: [], settled: Promise.allSettled([promise]).then(([first]) => (result = first)) };
  if (result.status === 'rejected') throw result.reason;
  return result.value;
}

/** Holds one side's settings, checked once, and starts a session for each connection. */
export type TlsSessionFactory = (transport: TlsTransport) => TlsSession;

/** One side of a handshake, whose steps fill in its fields. Its methods throw `TlsError` or `TransportViolation`. */
export class TlsSession {
  alpn: string | undefined;
  serverName: string | undefined;
  cipherSuite: CipherSuiteName | undefined;
  group: GroupName | undefined;
  resumed = false;
  authorized = false;
  /** Gives out the newest session again, if there is one, since what `remember` returns has changed. */
  saveAgain = ignore;
  /** Slow work that a later step would do. It saves time to call this while waiting for the peer. */
  warmUp: (() => void) | undefined;

  readonly #makeSteps: (outcome: TlsSession) => Steps<never>;
  readonly #transport: TlsTransport;
  readonly #maxMessageLength: number;
  #steps: Steps<never> | undefined;
  #peerChain: readonly Uint8Array[] = [];
  #peerCertificates: X509Certificate[] | undefined;
  #expected = expect(INITIAL);
  /** The start of a message that has not all come. Its first four bytes are in `#header` until it has. */
  #header = 0;
  #partial = EMPTY;
  #partialLength = 0;

  constructor(
    steps: (outcome: TlsSession) => Steps<never>,
    transport: TlsTransport,
    maxMessageLength: number,
  ) {
    this.#transport = transport;
    this.#makeSteps = steps;
    this.#maxMessageLength = maxMessageLength;
  }

  /** Parsed on demand, since that is slow and few callers look. */
  get peerCertificates(): readonly X509Certificate[] {
    return (this.#peerCertificates ??= this.#peerChain.map((der) => new X509Certificate(der)));
  }

  setPeerChain(chain: readonly Uint8Array[]): void {
    this.#peerChain = chain;
    this.#peerCertificates = undefined;
  }

  /** A client sends its ClientHello; a server does nothing. */
  start(): void {
    if (!this.#steps) this.restart();
  }

  /** A client that has heard nothing forgets its ClientHello, and sends a new one. */
  restart(): void {
    this.#steps = this.#makeSteps(this);
    this.#step(EMPTY);
  }

  /** The next in-order CRYPTO bytes of `level`, cut anywhere. Valid only during the call. */
  handleData(level: Level, data: Uint8Array): void {
    this.start();
    let at = 0;
    while (at < data.length) {
      // RFC 9001 §4.1.3
      if (level < this.#expected.level)
        throw new TransportViolation(`${LEVEL_NAMES[level]} data came after the keys had changed`);
      if (level > this.#expected.level) {
        throw protocolError(
          'unexpected_message',
          `data came at the ${LEVEL_NAMES[level]} level, out of turn`,
        );
      }
      while (this.#partialLength < HEADER_LENGTH) {
        if (at === data.length) return;
        this.#header = ((this.#header << 8) | data[at++]) >>> 0;
        this.#partialLength++;
      }
      const length = this.#checkHeader();
      at = this.#fill(data, at, length);
      if (this.#partialLength < length) return;

      const message = this.#partial;
      writeU32(message, 0, this.#header);
      this.#partial = EMPTY;
      this.#partialLength = 0;
      this.#step(message);
    }
  }

  /** Takes bytes until `wanted` are held. Memory follows what has come, not what a header promises. */
  #fill(data: Uint8Array, at: number, wanted: number): number {
    const count = Math.min(wanted - this.#partialLength, data.length - at);
    const needed = this.#partialLength + count;
    if (needed > this.#partial.length) {
      const grown = new Uint8Array(Math.min(2 * needed, wanted));
      if (this.#partial !== EMPTY) grown.set(this.#partial);
      this.#partial = grown;
    }
    this.#partial.set(data.subarray(at, at + count), this.#partialLength);
    this.#partialLength = needed;
    return at + count;
  }

  /** Returns the whole message's length. */
  #checkHeader(): number {
    const type = this.#header >>> 24;
    const { names } = this.#expected;
    if (!names.some((name) => MessageType[name] === type)) {
      throw protocolError(
        'unexpected_message',
        `${messageName(type)} came where ${names[0] ?? 'nothing'} was due`,
      );
    }
    const length = HEADER_LENGTH + (this.#header & 0xffffff);
    if (length > this.#maxMessageLength)
      throw illegalParameter(
        `${messageName(type)} has ${length} bytes, and the limit is ${this.#maxMessageLength}`,
      );
    return length;
  }

  #step(message: Uint8Array): void {
    // If a step throws, the handshake is over, and accepts nothing more.
    this.#expected = expect(this.#expected.level);
    this.#expected = this.#steps!.next(message).value;
    void this.#expected.settled?.then(() => this.#transport.resume(() => this.#step(EMPTY)));
  }
}
