import { invalidArgument } from '../common/arguments.ts';
import { HEX } from '../common/bytes.ts';

/** In bytes. */
export const MAC_LENGTH = 6;
export const BROADCAST_MAC = 'ff:ff:ff:ff:ff:ff';

const AFTER_COLON = HEX.map((digits) => `:${digits}`);

/** The six bytes of a MAC such as `02:00:00:00:00:01`. Hyphens will do for colons. */
export function parseMac(text: string, name = 'a MAC address'): Uint8Array {
  if (typeof text !== 'string' || !/^[\da-f]{2}([:-][\da-f]{2}){5}$/i.test(text)) {
    throw invalidArgument(name, 'six hex bytes, such as 02:00:00:00:00:01', text);
  }
  return Uint8Array.from(text.split(/[:-]/), (byte) => parseInt(byte, 16));
}

/** The MAC at `at`, in lower case with colons. */
export function formatMac(bytes: Uint8Array, at = 0): string {
  const end = Math.min(at + MAC_LENGTH, bytes.length);
  let text = at < end ? HEX[bytes[at]] : '';
  while (++at < end) text += AFTER_COLON[bytes[at]];
  return text;
}

/** Whether the MAC at `at` is `mac`. */
export function isMac(bytes: Uint8Array, at: number, mac: Uint8Array): boolean {
  for (let index = 0; index < MAC_LENGTH; index++) if (bytes[at + index] !== mac[index]) return false;
  return true;
}

/** Whether the MAC at `at` is a multicast one, or the broadcast. */
export function isGroupMac(bytes: Uint8Array, at: number): boolean {
  return (bytes[at] & 1) === 1;
}
