/** The Fragment header (RFC 8200 §4.5). In these functions `at` is where it starts, as `HeaderChain` tells. */
import { readU16, readU32, writeU16, writeU32 } from '../common/bytes.ts';

export const HEADER_LENGTH = 8;
/** Where the offset is in the header. */
export const OFFSET = 2;
const IDENTIFICATION = 4;
const MORE = 1;

/** What a Fragment header says. */
export interface Fields {
  identification: number;
  /** In bytes, and a multiple of eight. */
  offset: number;
  more: boolean;
}

/** In bytes. */
export function offset(packet: Uint8Array, at: number): number {
  return readU16(packet, at + OFFSET) & ~7;
}

/** Whether more fragments follow. */
export function more(packet: Uint8Array, at: number): boolean {
  return (readU16(packet, at + OFFSET) & MORE) !== 0;
}

/** The number that the fragments of one packet share. */
export function identification(packet: Uint8Array, at: number): number {
  return readU32(packet, at + IDENTIFICATION);
}

/** Writes `HEADER_LENGTH` bytes. */
export function emit(packet: Uint8Array, at: number, nextHeader: number, fields: Fields): void {
  writeU16(packet, at, nextHeader << 8);
  writeU16(packet, at + OFFSET, fields.offset | (fields.more ? MORE : 0));
  writeU32(packet, at + IDENTIFICATION, fields.identification);
}
