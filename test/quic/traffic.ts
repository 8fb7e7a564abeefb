/** Applications for the simulated pair: they send a known pattern, and check what they read against it. */
import { writeFrame } from '../../src/quic/wire/frames.ts';

const PERIOD = 65_521;
const PATTERN = Buffer.from(
  Array.from({ length: 3 * PERIOD }, (_, at) => ((at % PERIOD) ** 2 % PERIOD) & 0xff),
);
export const patternAt = (offset, length) => PATTERN.subarray(offset % PERIOD, (offset % PERIOD) + length);

/** Writes `size` bytes with back-pressure, and ends. */
export function send(stream, size, chunkSize = 60_000) {
  let offset = 0;
  stream.onDrain = () => {
    while (offset < size) {
      const chunk = patternAt(offset, Math.min(chunkSize, size - offset));
      offset += chunk.length;
      if (!stream.write(chunk) && offset < size) return;
    }
    stream.end();
  };
  stream.onDrain();
  return { written: () => offset };
}

/** Follows what happens to a stream. A byte that differs from the pattern throws. */
export function receive(stream) {
  const seen = {
    bytes: 0,
    ended: false,
    closed: false,
    error: undefined,
    reset: undefined,
    stopped: undefined,
  };
  stream.onData = (bytes, start, end) => {
    if (!patternAt(seen.bytes, end - start).equals(bytes.subarray(start, end))) {
      throw new Error(`wrong bytes at ${seen.bytes}`);
    }
    seen.bytes += end - start;
  };
  stream.onEnd = () => (seen.ended = true);
  stream.onReset = (code) => (seen.reset = code);
  stream.onStopSending = (code) => (seen.stopped = code);
  stream.onClose = (error) => Object.assign(seen, { closed: true, error });
  return seen;
}

/** A server that answers every stream with `size` bytes. */
export const answerWith = (size) => (connection) => {
  connection.onStream = (stream) => {
    receive(stream);
    send(stream, size);
  };
};

export function request(connection, size = 10) {
  const stream = connection.openStream();
  const seen = receive(stream);
  send(stream, size);
  return Object.assign(seen, { stream });
}

/** Makes `connection` send any bytes as frames, behind its encryption. */
export function sendRaw(connection, payload) {
  const frame = connection.control.send((bytes, at) => {
    frame.cancel();
    bytes.set(payload, at);
    return at + payload.length;
  });
}

export function frame(type, ...fields) {
  const bytes = new Uint8Array(128);
  return [...bytes.subarray(0, writeFrame(bytes, 0, type, ...fields))];
}

/** What `connection.onClose` is given, once it is. */
export function watchClose(connection) {
  const seen = { closed: false, error: undefined };
  connection.onClose = (error) => Object.assign(seen, { closed: true, error });
  return seen;
}
