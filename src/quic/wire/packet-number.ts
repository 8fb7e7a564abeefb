/** Truncated packet numbers (RFC 9000 §17.1). Full ones pass 2^32, so bit operators see only low bytes. */

const WINDOW_BY_LENGTH = [1, 2 ** 8, 2 ** 16, 2 ** 24, 2 ** 32];

/** Enough bytes for more than twice the unacknowledged span. `largestAcked` is -1 before any ACK. */
export function packetNumberLength(number: number, largestAcked: number): number {
  const span = number - largestAcked;
  return span < 0x80 ? 1 : span < 0x8000 ? 2 : span < 0x800000 ? 3 : 4;
}

export function writePacketNumber(bytes: Uint8Array, at: number, number: number, length: number): number {
  for (let shift = 8 * (length - 1); shift >= 0; shift -= 8) bytes[at++] = number >>> shift;
  return at;
}

/** The number with these low bytes that is nearest to the one after `largestReceived`. */
export function readPacketNumber(
  bytes: Uint8Array,
  at: number,
  length: number,
  largestReceived: number,
): number {
  let truncated = 0;
  for (let index = 0; index < length; index++) truncated = truncated * 256 + bytes[at + index];
  const window = WINDOW_BY_LENGTH[length];
  const expected = largestReceived + 1;
  const nearest = Math.floor((expected - truncated) / window + 0.5) * window + truncated;
  return nearest < 0 ? truncated : nearest;
}
