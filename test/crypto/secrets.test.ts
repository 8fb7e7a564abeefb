import { generateKeyPairSync } from 'node:crypto';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { koffi, ownProcess } from '../../shim/ffi.ts';
import { toHex } from '../../src/common/bytes.ts';
import { ContextPool, MAX_IDLE_CONTEXTS } from '../../src/crypto/context-pool.ts';
import { headerCipherFor, payloadCipherFor } from '../../src/crypto/keys.ts';
import { nobleProvider } from '../../src/crypto/noble.ts';
import { opensslX25519 } from '../../src/crypto/openssl-public-key.ts';
import { opensslProviders } from '../../src/crypto/openssl.ts';
import { availableProviders, selectProvider } from '../../src/crypto/providers.ts';
import { CHACHA20, CIPHER_SUITES, SHA256 } from '../../src/crypto/suites.ts';
import { busySigner, nodeX25519, SIGNATURES_BEFORE_SIGNER } from '../../src/crypto/public-key.ts';
import { PacketKeys } from '../../src/quic/connection/packet-keys.ts';
import { KeySchedule } from '../../src/tls/key-schedule.ts';
import { checkTranscriptSignature, schemesFor, signTranscript } from '../../src/tls/signatures.ts';

const AES_128 = 'TLS_AES_128_GCM_SHA256';
const filled = (length, seed) => new Uint8Array(length).map((_, i) => i * 31 + seed);
const isZero = (bytes) => bytes.every((byte) => byte === 0);
const disposed = expect.objectContaining({ code: 'ERR_CRYPTO_DISPOSED' });

/** A copy of the block that malloc gave at `address`. */
function blockAt(address) {
  const length = ownProcess().func('size_t malloc_usable_size(uintptr_t)')(address);
  return Buffer.from(new Uint8Array(koffi().view(BigInt(address), length)));
}

/** An EVP context keeps its key in another block, whose address comes before the second mention of its cipher. */
function memoryOf(cipher, context) {
  if (!cipher.constructor.name.startsWith('Evp')) return () => blockAt(context);
  const outer = blockAt(context);
  const inner = Number(outer.readBigUInt64LE(outer.indexOf(outer.subarray(0, 8), 8) - 8));
  return () => blockAt(inner);
}

describe.each([
  ...availableProviders()
    .filter((name) => name !== 'noble')
    .map((name) => [name, selectProvider(name)]),
  ['EVP', opensslProviders().at(-1)],
])('the contexts of %s', (_, provider) => {
  describe.each(Object.values(CIPHER_SUITES).filter(({ name }) => name !== CHACHA20))(
    '$name',
    ({ name: suite, keyLength }) => {
      const used = {
        payload(key) {
          const cipher = provider.payloadCipher(suite, key, filled(12, key[0]));
          const packet = filled(60, key[0]);
          cipher.seal(packet, 0, 7, 44, key[0]);
          return [cipher, packet.subarray(44)];
        },
        header(key) {
          const cipher = provider.headerCipher(suite, key);
          cipher.samplesToMasks(filled(16, key[0]), 1);
          return [cipher];
        },
      };

      it.each(['payload', 'header'])('hold nothing of a %s key while they wait to be reused', (use) => {
        const [first, second] = [1, 2].map((seed) => {
          const key = filled(keyLength, seed);
          const [cipher, tag] = used[use](key);
          const context = cipher.state;
          const read = memoryOf(cipher, context);
          const inUse = read();
          cipher.dispose();
          // The last tag may stay, since it was sent.
          const idle = toHex(read()).replace(tag ? toHex(tag) : '', tag ? '00'.repeat(16) : '');
          return { context, inUse, idle };
        });
        expect(second.context).toBe(first.context);
        expect(second.inUse).not.toEqual(first.inUse);
        expect(second.idle).toBe(first.idle);
      });

      it('are out of reach of their last holder, once they have another', () => {
        const [stale] = used.payload(filled(keyLength, 1));
        const context = stale.state;
        stale.dispose();
        const [current, next] = [2, 3].map((seed) => {
          stale.dispose();
          return provider.payloadCipher(suite, filled(keyLength, seed), filled(12, 0));
        });
        expect([current.state === context, next.state === context]).toEqual([true, false]);
        expect(() => stale.seal(new Uint8Array(40), 0, 4, 24, 0)).toThrow(disposed);

        const packet = new Uint8Array(40);
        current.seal(packet, 0, 4, 24, 0);
        const reference = nobleProvider.payloadCipher(suite, filled(keyLength, 2), filled(12, 0));
        expect(reference.open(packet, 0, 4, 24, 0)).toBe(true);
      });
    },
  );
});

describe('a pool of contexts', () => {
  it('frees those above its limit', () => {
    let made = 0;
    const free = vi.fn();
    const pool = new ContextPool({ create: () => ++made, setKey: () => true, free });
    const takeMany = () => Array.from({ length: MAX_IDLE_CONTEXTS + 3 }, () => pool.take(filled(16, 1)));
    for (const context of takeMany()) pool.giveBack(context);
    expect(free).toHaveBeenCalledTimes(3);
    takeMany();
    expect(made).toBe(MAX_IDLE_CONTEXTS + 6);
  });

  it('frees one that it cannot wipe, or cannot key', () => {
    let made = 0;
    const free = vi.fn();
    const setKey = vi.fn().mockReturnValueOnce(true).mockReturnValue(false);
    const pool = new ContextPool({ create: () => ++made, setKey, free });
    pool.giveBack(pool.take(filled(16, 1)));
    expect(() => pool.take(filled(16, 1))).toThrow('could not set up a key');
    expect(free.mock.calls).toEqual([[1], [2]]);
  });
});

describe('wiping', () => {
  it('covers the memory through which keys reach a provider', () => {
    const given = [];
    const record = (_, ...secrets) => {
      expect(secrets.some(isZero)).toBe(false);
      given.push(...secrets);
    };
    const provider = { payloadCipher: record, headerCipher: record };
    for (const cipherFor of [payloadCipherFor, headerCipherFor]) {
      cipherFor(provider, AES_128, filled(32, 1));
      expect(given.every(isZero)).toBe(true);
    }
    expect(given).toHaveLength(3);
  });

  it('covers traffic secrets, when their keys are updated and when they are discarded', () => {
    const secrets = [filled(32, 1), filled(32, 2)];
    const keys = new PacketKeys(selectProvider(), AES_128, ...secrets, 1);
    keys.prepareUpdate();
    keys.update(0);
    expect(secrets[0]).not.toEqual(filled(32, 1));
    expect(secrets[1]).not.toEqual(filled(32, 2));
    keys.dispose();
    expect(secrets.map(isZero)).toEqual([true, true]);
  });

  it('covers every secret of a key schedule that it does not give out', () => {
    const keys = new KeySchedule(SHA256);
    const hmac = vi.spyOn(SHA256.functions, 'hmac');
    onTestFinished(() => hmac.mockRestore());
    const shared = filled(32, 1);
    const given = [keys.handshakeSecrets(shared), keys.applicationSecrets()].flatMap(Object.values);
    keys.wipe();
    const kept = hmac.mock.calls.map(([, , output]) => output).filter((output) => !given.includes(output));
    expect([shared, ...kept].map(isZero)).toEqual([true, true, true, true]);
  });
});

describe('X25519 by direct calls', () => {
  const generate = opensslX25519();

  it('agrees with node:crypto, whichever pair is made or used first', () => {
    const ours = Array.from({ length: 20 }, generate);
    expect(new Set(ours.map(({ publicKey }) => toHex(publicKey))).size).toBe(20);
    for (const pair of ours.reverse()) {
      const theirs = nodeX25519();
      expect(toHex(pair.agree(theirs.publicKey))).toBe(toHex(theirs.agree(pair.publicKey)));
    }
  });

  it('gives up its private key after one use', () => {
    const pair = generate();
    pair.agree(nodeX25519().publicKey);
    expect(() => pair.agree(nodeX25519().publicKey)).toThrow(disposed);
  });

  it('refuses a key of the wrong length or of small order, and leaves no error for Node to find', () => {
    const one = Uint8Array.of(1, ...new Uint8Array(31));
    for (const key of [filled(31, 1), filled(33, 1), new Uint8Array(32), one])
      expect(() => generate().agree(key)).toThrow(/wrong length|could not agree/);
    expect(ownProcess().func('unsigned long ERR_peek_error()')()).toBe(0);
  });
});

it('a busy P-256 key goes over to direct calls, and node:crypto accepts every signature', () => {
  selectProvider('openssl');
  const pairs = [1, 2].map(() => generateKeyPairSync('ec', { namedCurve: 'P-256' }));
  expect(busySigner(pairs[0].privateKey)).toBeUndefined();
  const signatures = new Set();
  for (let count = 0; count < 2 * SIGNATURES_BEFORE_SIGNER; count++) {
    for (const { privateKey, publicKey } of pairs) {
      const transcript = filled(32, count % 2);
      const proof = signTranscript(schemesFor(privateKey)[0], privateKey, transcript);
      checkTranscriptSignature(proof, publicKey, transcript);
      // Its first half is set by the nonce, which must never repeat.
      signatures.add(toHex(proof.signature.subarray(0, 30)));
    }
  }
  expect(signatures.size).toBe(4 * SIGNATURES_BEFORE_SIGNER);
  expect(busySigner(pairs[0].privateKey)).toBeTypeOf('function');
});
