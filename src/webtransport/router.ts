/** WebTransport's part in one HTTP/3 connection: it leads streams and datagrams to their sessions. */
import { concat } from '../common/bytes.ts';
import { Deferred, ignore } from '../common/runtime.ts';
import type { HttpStream } from '../http3/api.ts';
import { H3Code, Violation } from '../http3/errors.ts';
import type { Extension, Session as Http3Session } from '../http3/session/session.ts';
import { ENABLE_CONNECT_PROTOCOL } from '../http3/wire/frames.ts';
import type { QuicStream } from '../quic/api.ts';
import type { Connection } from '../quic/connection/connection.ts';
import { hasFlowControl, type Windows, windowsOf } from './flow-control.ts';
import type { Session } from './session.ts';
import { abandon, PausedStream } from './streams.ts';
import * as wire from './wire.ts';

const SWITCHES = [ENABLE_CONNECT_PROTOCOL, wire.H3_DATAGRAM, wire.ENABLED, wire.ENABLED_02];
const SESSION_LIMITS = [wire.MAX_SESSIONS_14, wire.MAX_SESSIONS_07];
/** Stragglers of the sessions before these are treated as early, and so refused later. */
const REMEMBERED_SESSIONS = 64;
/** What a connection keeps of the streams and datagrams that overtake their session (draft 02 §4.5). */
const MAX_EARLY_STREAMS = 32;
const MAX_EARLY_DATAGRAMS = 64;
/** How long anything waits for what should have come with it. */
export const PATIENCE_MS = 10_000;

export class Router implements Extension {
  readonly settings: readonly number[];
  /** Resolves with the peer's SETTINGS: the `:protocol` of the newest draft that we share, if there is one. */
  readonly peerProtocol = new Deferred<string | undefined>();
  readonly sessions = new Map<number, Session>();

  protected peerSettings: ReadonlyMap<number, number> = new Map();

  readonly #host: Http3Session;
  readonly #isServer: boolean;
  readonly #windows: Windows;
  readonly #earlyStreams = new Map<PausedStream, { sessionId: number; timer: NodeJS.Timeout }>();
  #earlyDatagrams: { sessionId: number; payload: Uint8Array }[] = [];
  /** For each session that is yet to open, the streams that could not be kept. The peer has counted them. */
  readonly #rejected = new Map<number, Record<PausedStream['kind'], number>>();
  readonly #ended: number[] = [];
  #isDraining = false;

  constructor(host: Http3Session, isServer: boolean, maxSessions = 1) {
    this.#windows = windowsOf((host.connection as Connection).settings);
    this.settings = [
      ...SWITCHES.flatMap((id) => [id, 1]),
      ...SESSION_LIMITS.flatMap((id) => [id, maxSessions]),
      ...wire.LIMIT_NAMES.flatMap((name) => [wire.LIMITS[name].setting, this.#windows[name]]),
    ];
    this.#host = host;
    this.#isServer = isServer;
    host.connection.onDatagram = (bytes) => this.#guard(() => this.#routeDatagram(bytes));
  }

  attach(session: Session, request: HttpStream, id: number): void {
    session.attach(this.#host.connection, request, id);
    this.sessions.set(id, session);
    session.resetRequest = (error, code) => this.#host.resetRequest(id, error, code);
    session.onEnd = () => {
      this.sessions.delete(id);
      this.forget(id);
    };
    if (!this.#isServer) return;
    // Chromium never acknowledges our end of a session that it closed, and a closing server must not wait for that.
    session.onPeerDone = () => this.#host.forget(id);
    // A client may stop reading as it closes. HTTP would end the request at once, and lose the closing capsule.
    const quic = (this.#host.connection as Connection).streams.sending(id);
    if (!quic) return;
    const tellHttp = quic.onStopSending.bind(quic);
    quic.onStopSending = (code) =>
      code === wire.SESSION_GONE && session.state === 'open' ? session.awaitPeersEnd() : tellHttp(code);
  }

  open(session: Session, protocol: string): void {
    const settings = this.peerSettings;
    // Safari is reported to keep to our limits, and it may set none of its own.
    const knowsLimits = hasFlowControl(settings) || SESSION_LIMITS.some((id) => settings.get(id));
    session.open(protocol, settings, knowsLimits ? this.#windows : undefined);
    this.#releaseEarly(session.id, session);
    if (this.#isDraining) session.drain(this.#isServer);
  }

  /** There is no session with this ID, and will be none. */
  forget(id: number): void {
    if (this.#ended.push(id) > REMEMBERED_SESSIONS) this.#ended.shift();
    this.#releaseEarly(id);
  }

  handleSettings(settings: ReadonlyMap<number, number>): void {
    const wrong = SWITCHES.find((id) => (settings.get(id) ?? 0) > 1);
    if (wrong) throw new Violation('H3_SETTINGS_ERROR', `setting ${wrong} must be 0 or 1`);
    this.peerSettings = settings;
    const { streams, handshake } = this.#host.connection as Connection;
    const isCurrent =
      settings.get(wire.ENABLED) &&
      (this.#isServer || settings.get(ENABLE_CONNECT_PROTOCOL)) &&
      streams.peerTakesResetAt &&
      handshake.peerParameters.maxDatagramFrameSize > 0;
    const isOlder = [...SESSION_LIMITS, wire.ENABLED_02].some((id) => settings.get(id));
    const protocol = isCurrent ? wire.PROTOCOL : isOlder ? wire.OLDER_PROTOCOL : undefined;
    this.peerProtocol.resolve(settings.get(wire.H3_DATAGRAM) ? protocol : undefined);
  }

  checkUnknownFrame(type: number): void {
    if (type === wire.BIDIRECTIONAL_STREAM)
      throw new Violation('H3_FRAME_ERROR', "WebTransport's signal is not at the start of a stream");
  }

  handleGoaway(): void {
    this.#isDraining = true;
    for (const session of this.sessions.values()) session.drain(this.#isServer);
  }

  handleStream(quic: QuicStream): void {
    let first: Uint8Array = new Uint8Array();
    let stopCode: number | undefined;
    const giveUp = (): void => abandon(quic, H3Code.H3_REQUEST_INCOMPLETE);
    // A QPACK stream may stay silent for ever.
    const timer = quic.bidirectional ? setTimeout(giveUp, PATIENCE_MS).unref() : undefined;
    const passToHttp = (): void => {
      clearTimeout(timer);
      quic.onData = quic.onEnd = quic.onReset = quic.onStopSending = quic.onClose = ignore;
      this.#host.acceptStream(quic);
    };
    quic.onEnd = giveUp;
    quic.onReset = (code) => {
      if (!this.#isServer) return giveUp();
      // It may have been a request, which QPACK must hear of (RFC 9204 §2.2.2.2).
      passToHttp();
      quic.onReset(code);
    };
    quic.onStopSending = (code) => (stopCode = code);
    quic.onClose = () => clearTimeout(timer);
    quic.onData = (bytes, start, end) =>
      this.#guard(() => {
        first = concat([first, bytes.subarray(start, end)]);
        const header = wire.parseStreamHeader(first, quic.bidirectional);
        if (!header) return;
        clearTimeout(timer);
        if (header !== 'http')
          return this.#routeStream(header.sessionId, new PausedStream(quic, first, header.length));
        passToHttp();
        quic.onData(first, 0, first.length);
        if (stopCode !== undefined) quic.onStopSending(stopCode);
      });
  }

  #routeStream(sessionId: number, stream: PausedStream): void {
    const session = this.sessions.get(sessionId);
    if (session?.state === 'open') return session.addStream(stream);
    if (this.#ended.includes(sessionId)) return abandon(stream.quic, wire.SESSION_GONE);
    const reject = (): void => {
      this.#earlyStreams.delete(stream);
      abandon(stream.quic, wire.BUFFERED_STREAM_REJECTED);
      const counts = this.#rejected.get(sessionId) ?? { bidirectional: 0, unidirectional: 0 };
      counts[stream.kind]++;
      if (this.#rejected.size < REMEMBERED_SESSIONS) this.#rejected.set(sessionId, counts);
    };
    if (this.#earlyStreams.size >= MAX_EARLY_STREAMS) return reject();
    this.#earlyStreams.set(stream, { sessionId, timer: setTimeout(reject, PATIENCE_MS).unref() });
  }

  #routeDatagram(bytes: Uint8Array): void {
    const datagram = wire.parseDatagram(bytes);
    const session = this.sessions.get(datagram.sessionId);
    if (session?.state === 'open') return session.addDatagram(datagram.payload);
    if (this.#ended.includes(datagram.sessionId)) return;
    if (this.#earlyDatagrams.push(datagram) > MAX_EARLY_DATAGRAMS) this.#earlyDatagrams.shift();
  }

  /** Gives `session` what has waited for `id`. With no session, that is refused. */
  #releaseEarly(id: number, session?: Session): void {
    for (const [kind, count] of Object.entries(this.#rejected.get(id) ?? {}))
      session?.flow?.grants[kind as PausedStream['kind']].count(count, count);
    this.#rejected.delete(id);
    for (const [stream, { sessionId, timer }] of this.#earlyStreams) {
      if (sessionId !== id) continue;
      clearTimeout(timer);
      this.#earlyStreams.delete(stream);
      if (session) session.addStream(stream);
      else abandon(stream.quic, wire.SESSION_GONE);
    }
    for (const { sessionId, payload } of this.#earlyDatagrams)
      if (sessionId === id) session?.addDatagram(payload);
    this.#earlyDatagrams = this.#earlyDatagrams.filter(({ sessionId }) => sessionId !== id);
  }

  #guard(step: () => void): void {
    try {
      step();
    } catch (error) {
      if (!(error instanceof Violation)) throw error;
      this.#host.fail(error);
    }
  }
}
