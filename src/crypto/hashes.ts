/** SHA-256 and SHA-384, with their HMACs. A handshake takes some forty, each of a few dozen bytes. */
import { createHash, createHmac } from 'node:crypto';

export type HashName = 'sha256' | 'sha384';

/** Results share memory with nothing else. */
export interface HashFunctions {
  /** Of `parts`, end to end. */
  digest(parts: readonly Uint8Array[]): Uint8Array;
  /** Its first `length` bytes. */
  hmac(key: Uint8Array, data: Uint8Array, length: number): Uint8Array;
}

export class Hash {
  readonly name: HashName;
  readonly length: number;
  /** Node's, until a native provider has loaded and brought quicker ones. */
  functions: HashFunctions;

  constructor(name: HashName, length: number) {
    this.name = name;
    this.length = length;
    this.functions = nodeHash(name);
  }

  digest(...parts: readonly Uint8Array[]): Uint8Array {
    return this.functions.digest(parts);
  }

  hmac(key: Uint8Array, data: Uint8Array, length = this.length): Uint8Array {
    return this.functions.hmac(key, data, length);
  }
}

export function nodeHash(name: HashName): HashFunctions {
  return {
    digest: (parts) =>
      new Uint8Array(parts.reduce((hash, part) => hash.update(part), createHash(name)).digest()),
    hmac: (key, data, length) =>
      new Uint8Array(createHmac(name, key).update(data).digest().subarray(0, length)),
  };
}

export const SHA256 = new Hash('sha256', 32);
export const SHA384 = new Hash('sha384', 48);
