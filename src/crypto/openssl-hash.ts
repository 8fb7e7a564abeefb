/** Hashes by direct calls to Node's OpenSSL. node:crypto spends four fifths of a short HMAC on its objects. */
import { hashCalls } from '../../shim/libcrypto.ts';
import { equalBytes } from '../common/bytes.ts';
import { type Hash, type HashFunctions, nodeHash } from './suites.ts';
import { nativeFailure, Scratch } from './native.ts';

/** Enough for the transcript of a usual handshake. Longer input is left to node:crypto. */
const MAX_INPUT = 8192;
const MAX_OUTPUT = 64;

/** Throws unless the functions agree with node:crypto's. */
export function opensslHash({ name, length: hashLength }: Hash): HashFunctions {
  const calls = hashCalls();
  const algorithm = calls.fetchDigest(0, name, 0);
  const context = calls.newHmac();
  if (algorithm === 0 || context === 0) throw nativeFailure(`set up ${name}`);
  const { bytes, address } = new Scratch(MAX_OUTPUT + MAX_INPUT);
  const input = address + MAX_OUTPUT;
  const node = nodeHash(name);

  /** Wipes what was used, since keys pass through here. */
  const result = (isDone: boolean, length: number, used: number): Uint8Array => {
    const output = new Uint8Array(length);
    for (let index = 0; index < length; index++) output[index] = bytes[index];
    bytes.fill(0, 0, MAX_OUTPUT + used);
    if (!isDone) throw nativeFailure(`compute ${name}`);
    return output;
  };

  const functions: HashFunctions = {
    digest(parts) {
      let used = 0;
      for (const part of parts) {
        if (used + part.length > MAX_INPUT) return node.digest(parts);
        bytes.set(part, MAX_OUTPUT + used);
        used += part.length;
      }
      return result(calls.digest(input, used, address, 0, algorithm, 0) === 1, hashLength, used);
    },
    hmac(key, data, length) {
      const used = key.length + data.length;
      if (used > MAX_INPUT) return node.hmac(key, data, length);
      bytes.set(key, MAX_OUTPUT);
      bytes.set(data, MAX_OUTPUT + key.length);
      const isDone =
        calls.initHmac(context, input, key.length, algorithm, 0) === 1 &&
        calls.updateHmac(context, input + key.length, data.length) === 1 &&
        calls.finishHmac(context, address, 0) === 1;
      return result(isDone, Math.min(length, hashLength), used);
    },
  };

  const sample = Uint8Array.of(1, 2, 3);
  const exercise = (hash: HashFunctions): Uint8Array => hash.hmac(hash.digest([sample]), sample, hashLength);
  if (!equalBytes(exercise(functions), exercise(node))) throw nativeFailure(`match Node's ${name}`);
  return functions;
}
