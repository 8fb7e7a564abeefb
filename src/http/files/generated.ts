/** Bodies of any size from memory, so that a measurement leaves the disk out. */
import type { ServerStream, StreamHandler } from '../../http3/api.ts';
import { respondWithStatus } from '../server/served-request.ts';
import { acceptMethod, beginResponse, type ByteRange } from './representation.ts';

/** A prime, so that data misplaced by a packet, a buffer or 2^32 bytes does not match by accident. */
const PERIOD = 65_521;
/** Few writes, and still small enough to stay in the CPU's cache. */
const PERIODS_PER_CHUNK = 4;
const PATH = /^\/file-(\d+)([KMG]?)(?:\?|$)/i;
const UNITS: Record<string, number> = { '': 1, K: 2 ** 10, M: 2 ** 20, G: 2 ** 30 };

let pattern: Uint8Array | undefined;

function makePattern(): Uint8Array {
  const bytes = new Uint8Array(PERIOD * PERIODS_PER_CHUNK);
  for (let at = 0, state = 1; at < PERIOD; at++) {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) | 0;
    bytes[at] = state >>> 24;
  }
  for (let at = PERIOD; at < bytes.length; at += PERIOD) bytes.copyWithin(at, 0, PERIOD);
  return bytes;
}

/** As much of the range as is at hand in one piece. */
function chunkAt(start: number, end: number): Uint8Array {
  pattern ??= makePattern();
  const offset = start % PERIOD;
  return pattern.subarray(offset, Math.min(pattern.length, offset + end - start));
}

/** The bytes that every generated body has from offset `start` on, for checking a download. */
export function generatedBytes(start: number, length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  for (let at = 0; at < length;) {
    const chunk = chunkAt(start + at, start + length);
    bytes.set(chunk, at);
    at += chunk.length;
  }
  return bytes;
}

/** A handler that answers `/file-<n>[K|M|G]` with that many bytes, in powers of 1,024. */
export function generatedFiles(): StreamHandler {
  return (stream) => {
    if (!acceptMethod(stream)) return;
    const match = PATH.exec(stream.path);
    const size = match ? Number(match[1]) * UNITS[match[2].toUpperCase()] : NaN;
    if (!Number.isSafeInteger(size)) return respondWithStatus(stream, 404);
    const range = beginResponse(stream, { size, type: 'application/octet-stream', etag: `"${size}"` });
    if (range) sendPattern(stream, range);
  };
}

function sendPattern(stream: ServerStream, { start, end }: ByteRange): void {
  stream.onDrain = () => {
    for (let hasRoom = true; hasRoom && start < end;) {
      const chunk = chunkAt(start, end);
      start += chunk.length;
      hasRoom = stream.write(chunk);
    }
    if (start === end) stream.end();
  };
  stream.onDrain();
}
