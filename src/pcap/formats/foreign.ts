/** Names the files that get mistaken for a capture. */
import { toHex } from '../../common/bytes.ts';

const packed = (tool: string): string => `is compressed with ${tool}. Unpack it first`;
const otherCapture = (tool: string): string =>
  `is a capture in the format of ${tool}. Convert it with \`editcap -F pcapng\``;

/** By how they start, in hex. */
const KNOWN: Record<string, string> = {
  '1f8b': `${packed('gzip')}, or read it through zlib.createGunzip()`,
  '28b52ffd': packed('zstd'),
  fd377a58: packed('xz'),
  '425a68': packed('bzip2'),
  '04224d18': packed('lz4'),
  '504b0304': packed('zip'),
  '377abcaf': packed('7-Zip'),
  '736e6f6f': otherCapture('snoop'),
  '474d4255': otherCapture('Network Monitor'),
  '52545353': otherCapture('Network Monitor'),
  '58435000': otherCapture('NetXRay'),
};

/** Finishes a sentence about the file whose first four bytes are `start`. */
export function describeForeign(start: Uint8Array): string {
  const hex = toHex(start);
  const known = Object.keys(KNOWN).find((magic) => hex.startsWith(magic));
  if (known) return KNOWN[known];
  const text = String.fromCharCode(...start);
  const shown = /^[ -~\t\r\n]+$/.test(text) ? `the text ${JSON.stringify(text)}` : `the bytes ${hex}`;
  return `is neither pcap nor pcapng: it starts with ${shown}`;
}
