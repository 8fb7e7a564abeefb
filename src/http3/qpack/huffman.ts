/** The Huffman code for field strings (RFC 7541 §5.2). Strings hold one byte a character. */

/** Bits per symbol (RFC 7541 appendix B). The code is canonical, so the lengths determine it. */
const LENGTHS = Uint8Array.from([
  13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28,
  28, 28, 28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7,
  8, 15, 6, 12, 10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19,
  13, 14, 6, 15, 5, 6, 5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6, 6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13,
  28, 20, 22, 20, 20, 22, 22, 22, 23, 22, 23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21,
  22, 23, 22, 23, 23, 24, 22, 21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23,
  22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23, 26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25,
  19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25,
  25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26, 30,
]);
const END_OF_STRING = 256;
const SHORTEST = 5;
const LONGEST = 30;
const CODES = assignCodes();

/** Decoding walks the code's tree four bits at a time. A step holds the next node, flags and a symbol. */
const NODE_MASK = 0xff;
const EMITS = 0x100;
const FAILS = 0x200;
const MAY_END = 0x400;
const SYMBOL_SHIFT = 16;
const STEPS = tabulateSteps(buildTree());

function assignCodes(): Uint32Array {
  const codes = new Uint32Array(LENGTHS.length);
  let next = 0;
  for (let length = SHORTEST; length <= LONGEST; length++, next *= 2) {
    for (let symbol = 0; symbol < LENGTHS.length; symbol++) {
      if (LENGTHS[symbol] === length) codes[symbol] = next++;
    }
  }
  return codes;
}

/** Entry `2 * node + bit` is the child node, or `~symbol` for a leaf. The root is node 0. */
function buildTree(): Int16Array {
  const tree = new Int16Array(2 * (NODE_MASK + 1));
  let nodes = 1;
  CODES.forEach((code, symbol) => {
    let node = 0;
    for (let shift = LENGTHS[symbol] - 1; shift > 0; shift--) {
      node = tree[2 * node + ((code >> shift) & 1)] ||= nodes++;
    }
    tree[2 * node + (code & 1)] = ~symbol;
  });
  return tree;
}

function tabulateSteps(tree: Int16Array): Int32Array {
  // Padding is at most seven one-bits.
  const padding = [0];
  while (padding.length < 8) padding.push(tree[2 * padding[padding.length - 1] + 1]);

  return new Int32Array(16 * (NODE_MASK + 1)).map((_, index) => {
    let node = index >> 4;
    let step = 0;
    for (let shift = 3; shift >= 0; shift--) {
      node = tree[2 * node + ((index >> shift) & 1)];
      if (node >= 0) continue;
      if (~node === END_OF_STRING) return FAILS;
      step = EMITS | (~node << SYMBOL_SHIFT);
      node = 0;
    }
    return step | node | (padding.includes(node) ? MAY_END : 0);
  });
}

/** The most characters that `length` encoded bytes can hold. */
export function maxDecodedLength(length: number): number {
  return Math.floor((8 * length) / SHORTEST);
}

/** The most bytes that `length` characters can take. */
export function maxEncodedLength(length: number): number {
  return Math.ceil((LONGEST * length) / 8);
}

/** Decodes to the start of `output`. Returns the length, or -1 if the input is not a valid encoding. */
export function decodeHuffman(bytes: Uint8Array, start: number, end: number, output: Uint8Array): number {
  let length = 0;
  let step = MAY_END;
  for (let at = start; at < end; at++) {
    for (let shift = 4; shift >= 0; shift -= 4) {
      step = STEPS[((step & NODE_MASK) << 4) | ((bytes[at] >> shift) & 0xf)];
      if (step & EMITS) output[length++] = step >> SYMBOL_SHIFT;
      else if (step & FAILS) return -1;
    }
  }
  return step & MAY_END ? length : -1;
}

export function huffmanLength(text: string): number {
  let bits = 0;
  for (let index = 0; index < text.length; index++) bits += LENGTHS[text.charCodeAt(index)];
  return (bits + 7) >> 3;
}

/** Returns the offset after the encoding. */
export function writeHuffman(bytes: Uint8Array, at: number, text: string): number {
  let bits = 0;
  let count = 0;
  for (let index = 0; index < text.length; index++) {
    const symbol = text.charCodeAt(index);
    // A long code goes in two halves, so that it fits 32 bits beside the seven that may be waiting.
    for (let left = LENGTHS[symbol]; left > 0;) {
      const taken = Math.min(left, 16);
      left -= taken;
      bits = (bits << taken) | ((CODES[symbol] >> left) & ((1 << taken) - 1));
      for (count += taken; count >= 8; count -= 8) bytes[at++] = bits >> (count - 8);
    }
  }
  if (count > 0) bytes[at++] = (bits << (8 - count)) | (0xff >> count);
  return at;
}
