/** One real HTTP/3 session on the simulated pair, and opposite it a peer whose every byte the test writes. */
import { ClientSession } from '../../src/http3/session/client-session.ts';
import { H3Code } from '../../src/http3/errors.ts';
import { sectionSize } from '../../src/http3/wire/fields.ts';
import { writeSection } from '../../src/http3/qpack/encoder.ts';
import { writeInteger, writeString } from '../../src/http3/qpack/wire.ts';
import { QpackDecoder } from '../../src/http3/qpack/decoder.ts';
import { Http3Connection } from '../../src/http/server/http3-connections.ts';
import { requestLimits } from '../../src/http/server/limits.ts';
import { readVarint, varintLengthAt } from '../../src/quic/wire/varint.ts';
import { simulatedPair } from '../support/simulation.ts';
import { record } from './support.ts';

export const [DATA, HEADERS, CANCEL_PUSH, SETTINGS, PUSH_PROMISE, GOAWAY, MAX_PUSH_ID] = [
  0, 1, 3, 4, 5, 7, 13,
];
export const [CONTROL, PUSH, ENCODER, DECODER] = [0, 1, 2, 3];
export const GET = [':method', 'GET', ':scheme', 'https', ':authority', 'localhost', ':path', '/'];
export const POST = GET.with(1, 'POST');
export const OK = [':status', '200'];

/** The nth identifier that RFC 9114 §7.2.8 reserves, counting down from the largest, so far above 2^53. */
export const grease = (n = 0) => 0x3ffffffffffffffen - 0x1fn * BigInt(n);

/** Numbers become QUIC integers, bigints in the longest form. Text and bytes stay as they are. */
export function bytes(...parts) {
  return Buffer.concat(
    parts.map((part) => {
      if (typeof part !== 'number' && typeof part !== 'bigint') return Buffer.from(part);
      if (part < 64 && typeof part === 'number') return Buffer.of(part);
      const long = Buffer.alloc(8);
      long.writeBigUInt64BE(BigInt(part) | (3n << 62n));
      return long;
    }),
  );
}

export const frame = (type, ...payload) => bytes(type, bytes(...payload).length, ...payload);

export function section(lines) {
  const buffer = Buffer.alloc(2 + sectionSize(lines));
  return buffer.subarray(0, writeSection(buffer, 0, lines));
}

export const headers = (...lines) => frame(HEADERS, section(lines.flat()));

/** A section of `lines` and then the first entry of the dynamic table, `times` over. */
export const headersNeedingEntry = (lines, times = 1) =>
  frame(HEADERS, [2, 0], section(lines).subarray(2), Buffer.alloc(times, 0x80));

/** Encoder instructions that set the table's capacity and insert one entry. */
export function insertion(name, value) {
  const buffer = Buffer.alloc(32 + name.length + value.length);
  const at = writeString(buffer, writeInteger(buffer, 0, 0x20, 5, 4096), 0x40, 5, name);
  return buffer.subarray(0, writeString(buffer, at, 0, 7, value));
}

const nameOf = (code) => Object.keys(H3Code).find((name) => H3Code[name] === code) ?? code;

function framesIn(data) {
  const frames = [];
  for (let at = 0; at < data.length;) {
    const lengthAt = at + varintLengthAt(data[at]);
    const start = lengthAt + varintLengthAt(data[lengthAt]);
    const end = start + readVarint(data, lengthAt);
    frames.push({ type: readVarint(data, at), payload: data.subarray(start, end) });
    at = end;
  }
  return frames;
}

/** The peer's end of a QUIC stream, and all that it has seen there. Error codes are kept by name. */
class RawStream {
  received = Buffer.alloc(0);
  ended = false;
  reset = undefined;
  stopped = undefined;

  constructor(quic, settle) {
    this.quic = quic;
    this.settle = settle;
    quic.onData = (data, start, end) => (this.received = bytes(this.received, data.subarray(start, end)));
    quic.onEnd = () => (this.ended = true);
    quic.onReset = (code) => (this.reset = nameOf(code));
    quic.onStopSending = (code) => (this.stopped = nameOf(code));
  }

  /** Returns when the other side has had time to react. */
  send(...parts) {
    this.quic.write(bytes(...parts));
    this.settle();
    return this;
  }

  end(...parts) {
    this.quic.write(bytes(...parts));
    this.quic.end();
    this.settle();
    return this;
  }

  get status() {
    const { payload } = framesIn(this.received).find(({ type }) => type === HEADERS) ?? {};
    const decoder = new QpackDecoder({ maxTableCapacity: 0, maxSectionSize: Infinity }, {});
    return payload && Number(decoder.decode(0, payload, 0, payload.length)[1]);
  }

  get text() {
    const data = framesIn(this.received).filter(({ type }) => type === DATA);
    return bytes(...data.map(({ payload }) => payload)).toString();
  }
}

class Peer {
  /** Streams that the session opened. */
  incoming = [];
  /** The name of the code with which the session closed the connection. */
  closedWith = undefined;
  /** What the session told its owner when it closed. */
  sessionError = undefined;

  constructor(simulation, connection, session) {
    Object.assign(this, { simulation, connection, session });
    connection.onStream = (quic) => this.incoming.push(new RawStream(quic, this.settle));
    connection.onClose = (error) => (this.closedWith = error && (nameOf(error.errorCode) ?? error.code));
    session.onClose = (error) => (this.sessionError = error);
    session.start();
    this.settle();
  }

  settle = () => this.simulation.runFor(500);

  open(options) {
    return new RawStream(this.connection.openStream(options), this.settle);
  }

  unidirectional(...parts) {
    return this.open({ unidirectional: true }).send(...parts);
  }

  control(...settings) {
    return this.unidirectional(CONTROL, frame(SETTINGS, ...settings));
  }

  /** The session's own stream of this type. */
  streamOfType(type) {
    return this.incoming.find(({ quic, received }) => !quic.bidirectional && received[0] === type);
  }
}

/** Reads the whole request, and answers with its body. */
export function echo(stream) {
  const chunks = [];
  stream.onData = (data, start, end) => chunks.push(Buffer.from(data.subarray(start, end)));
  stream.onEnd = () => {
    stream.write(Buffer.concat(chunks));
    stream.end();
  };
}

/** The server's end of a simulated connection. */
export function serverSession(connection, options) {
  return new Http3Connection(connection, { ...options, limits: requestLimits(options) }, options);
}

/** A peer that plays the client. `handled` has the requests that reached the handler, `faults` its errors. */
export function rawClient({
  onRequest = echo,
  maxHeaderSize,
  maxBodySize,
  sendTimeoutMs,
  onAccess,
  extend,
  ...pairOptions
} = {}) {
  const { simulation, client, server } = simulatedPair(pairOptions);
  const handled = [];
  const faults = [];
  const session = serverSession(server, {
    maxHeaderSize,
    maxBodySize,
    sendTimeoutMs,
    onAccess,
    extend,
    onError: (error) => faults.push(error),
    onRequest: (stream) => (handled.push(stream), onRequest(stream)),
  });
  return Object.assign(new Peer(simulation, client, session), { handled, faults });
}

/** Runs the server's sweep once for each second. */
export function pass(peer, seconds, eachSecond) {
  for (let second = 0; second < seconds; second++) {
    eachSecond?.(second);
    peer.session.sweep(1000);
  }
  peer.settle();
}

/** A peer that plays the server. `ask` makes the real client send a request, and returns both ends of it. */
export function rawServer({ maxHeaderSize, ...pairOptions } = {}) {
  const { simulation, client, server } = simulatedPair(pairOptions);
  const session = new ClientSession(client, 'localhost', { maxHeaderSize });
  const peer = new Peer(simulation, server, session);
  const ask = ({ method, unfinished = false } = {}) => {
    const stream = session.request({ method, path: '/' });
    const seen = record(stream);
    if (!unfinished) stream.end();
    peer.settle();
    return { stream, seen, raw: peer.incoming.at(-1) };
  };
  return Object.assign(peer, { ask });
}

/** Two real sessions. */
export function realPair(onRequest, pairOptions) {
  const { simulation, client, server } = simulatedPair(pairOptions);
  const faults = [];
  return {
    simulation,
    faults,
    server: serverSession(server, { onRequest, onError: (error) => faults.push(error) }).start(),
    client: new ClientSession(client, 'localhost').start(),
  };
}
