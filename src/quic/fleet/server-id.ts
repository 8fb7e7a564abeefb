/** Connection IDs that tell a load balancer whose they are: first octet, server ID (2), nonce (4), worker. */
import { randomInt } from 'node:crypto';
import { writeU16, writeU32 } from '../../common/bytes.ts';
import { RingstackError } from '../../common/errors.ts';
import { Keyring, type Secret } from '../../crypto/keyring.ts';
import { aes, encode } from './quic-lb.ts';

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
    writeU32(plain, SERVER_ID_LENGTH, cipher ? nextNonce() : randomInt(2 ** 32));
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
