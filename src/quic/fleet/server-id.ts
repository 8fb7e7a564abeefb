/**
 * Connection IDs that tell a load balancer whose they are (draft-ietf-quic-load-balancers, "QUIC-LB"): first octet,
 * server ID (2), nonce (4), worker.
 */
import { createCipheriv, randomInt } from 'node:crypto';
import { concat, readU32, writeU16, writeU32 } from '../../common/bytes.ts';
import { RingstackError } from '../../common/errors.ts';
import { Keyring, type Secret } from '../../crypto/keyring.ts';

/** The options of a server that is one of several behind a load balancer. */
export interface ServerIdOptions {
  /** From 0 to 65,535, and no other server's. Connection IDs carry it for a load balancer, as QUIC-LB lays down. */
  serverId?: number;
  /** Hide it from all who lack `balancerKey(secret)`. Default false. */
  encryptServerId?: boolean;
  /** QUIC-LB's config ID, from 0 to 6, by which a balancer tells one key from the next. Default 0. */
  serverIdConfig?: number;
}

/** Rewrites all but the last byte of a random ID. */
export type IdStamp = (id: Uint8Array) => void;

export const MAX_SERVER_ID = 0xffff;
export const MAX_CONFIG = 6;
const SERVER_ID_LENGTH = 2;
const NONCE_LENGTH = 4;
const KEY_LENGTH = 16;
const AES_BLOCK_LENGTH = 16;
const PASSES = 4;

type BlockCipher = (block: Uint8Array) => Uint8Array;

/** The AES-128 key with which a balancer reads the IDs of servers that have `encryptServerId` and this secret. */
export function balancerKey(secret: Uint8Array): Uint8Array {
  return new Keyring([secret]).derive('connection ID', KEY_LENGTH)[0];
}

/** Nothing without a `serverId`. Throws if the options cannot work. Processes with one ID must share `nextNonce`. */
export function serverIdStamp(
  options: ServerIdOptions & { secret?: Secret },
  nextNonce = counter(),
): IdStamp | undefined {
  const { serverId, encryptServerId, serverIdConfig, secret } = options;
  if (serverId === undefined) {
    if (encryptServerId) throw invalid('encryptServerId needs a serverId');
    if (serverIdConfig !== undefined) throw invalid('serverIdConfig needs a serverId');
    return undefined;
  }
  const config = upTo(MAX_CONFIG, 'serverIdConfig', serverIdConfig ?? 0);
  const plain = new Uint8Array(SERVER_ID_LENGTH + NONCE_LENGTH);
  writeU16(plain, 0, upTo(MAX_SERVER_ID, 'serverId', serverId));
  if (encryptServerId && !secret) throw invalid('encryptServerId needs a secret');
  const cipher = encryptServerId ? aes(balancerKey([secret!].flat()[0])) : undefined;

  // "Connection ID Entropy": a hidden nonce should not repeat, and a visible one must show no pattern.
  return (id) => {
    writeU32(plain, SERVER_ID_LENGTH, cipher ? nextNonce() : readU32(id, 1 + SERVER_ID_LENGTH));
    id.set(encode(config, id[0], plain, cipher));
  };
}

function counter(): () => number {
  let count = randomInt(2 ** 32);
  return () => count++;
}

function upTo(most: number, name: string, value: number): number {
  if (Number.isInteger(value) && value >= 0 && value <= most) return value;
  const given = typeof value === 'number' ? value : `of type ${typeof value}`;
  throw invalid(`${name} must be a whole number from 0 to ${most}, not ${given}`);
}

function invalid(message: string): RingstackError {
  return new RingstackError('ERR_INVALID_OPTION', message);
}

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
