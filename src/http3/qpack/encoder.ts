/** The QPACK encoder. It uses the static table only, so it has no state and never blocks the peer. */
import { Violation } from '../errors.ts';
import type { FieldLines } from '../wire/fields.ts';
import { STATIC_TABLE } from './static-table.ts';
import { writeInteger, writeString } from './wire.ts';

/** Representations (RFC 9204 §4.5). */
const INDEXED_STATIC = 0xc0;
const STATIC_NAME = 0x50;
const LITERAL_NAME = 0x20;

/** Required Insert Count and Base, both zero. */
export const SECTION_PREFIX_LENGTH = 2;

const staticNames = new Map<string, { index: number; values: Map<string, number> }>();
STATIC_TABLE.forEach(([name, value], index) => {
  const known = staticNames.get(name) ?? { index, values: new Map<string, number>() };
  known.values.set(value, index);
  staticNames.set(name, known);
});

/** Returns the offset after the section. */
export function writeSection(bytes: Uint8Array, at: number, lines: FieldLines): number {
  bytes[at++] = 0;
  bytes[at++] = 0;
  for (let line = 0; line < lines.length; line += 2) {
    const name = lines[line];
    const value = lines[line + 1];
    const known = staticNames.get(name);
    const index = known?.values.get(value);
    if (index !== undefined) {
      at = writeInteger(bytes, at, INDEXED_STATIC, 6, index);
    } else {
      at = known
        ? writeInteger(bytes, at, STATIC_NAME, 4, known.index)
        : writeString(bytes, at, LITERAL_NAME, 3, name);
      at = writeString(bytes, at, 0, 7, value);
    }
  }
  return at;
}

/** Reads the peer's decoder stream. With nothing inserted, only cancellations are valid (RFC 9204 §4.4). */
export function decoderStreamChecker(): (bytes: Uint8Array, start: number, end: number) => void {
  let insideInteger = false;
  return (bytes, start, end) => {
    for (let at = start; at < end; at++) {
      const byte = bytes[at];
      if (!insideInteger && (byte & 0xc0) !== 0x40) {
        throw new Violation(
          'QPACK_DECODER_STREAM_ERROR',
          'the peer acknowledged entries that were never sent',
        );
      }
      insideInteger = insideInteger ? byte >= 0x80 : byte === 0x7f;
    }
  };
}
