/** The encoding of a server ID in a connection ID (draft-ietf-quic-load-balancers, "QUIC-LB"). */
import { createCipheriv } from 'node:crypto';
import { concat } from '../../common/bytes.ts';

const AES_BLOCK_LENGTH = 16;
const PASSES = 4;

export type BlockCipher = (block: Uint8Array) => Uint8Array;

export function aes(key: Uint8Array): BlockCipher {
  const cipher = createCipheriv('aes-128-ecb', key, null).setAutoPadding(false);
  return (block) => cipher.update(block);
}

/** "CID format". The first octet has `config` in three bits, and five of `spareBits`. */
export function encode(
  config: number,
  spareBits: number,
  serverIdAndNonce: Uint8Array,
  cipher?: BlockCipher,
): Uint8Array {
  const firstOctet = Uint8Array.of((config << 5) | (spareBits & 0x1f));
  return concat([firstOctet, cipher ? encrypt(serverIdAndNonce, cipher) : serverIdAndNonce]);
}

/** "Server Actions": one pass for a whole AES block, and otherwise a Feistel network of four. */
function encrypt(plain: Uint8Array, cipher: BlockCipher): Uint8Array {
  const { length } = plain;
  if (length === AES_BLOCK_LENGTH) return cipher(plain);

  const halfLength = Math.ceil(length / 2);
  const rightAt = length - halfLength;
  // With an odd length, each half has four bits of the middle byte.
  const middle = length % 2 ? rightAt : -1;
  const bitsOf = (at: number, halfAt: number): number => (at !== middle ? 0xff : halfAt ? 0x0f : 0xf0);

  const text = Uint8Array.from(plain);
  const input = new Uint8Array(AES_BLOCK_LENGTH);
  for (let pass = 1; pass <= PASSES; pass++) {
    const [from, to] = pass % 2 ? [0, rightAt] : [rightAt, 0];
    for (let index = 0; index < halfLength; index++)
      input[index] = text[from + index] & bitsOf(from + index, from);
    input.set([length, pass], AES_BLOCK_LENGTH - 2);
    const mask = cipher(input);
    for (let index = 0; index < halfLength; index++) text[to + index] ^= mask[index] & bitsOf(to + index, to);
  }
  return text;
}
