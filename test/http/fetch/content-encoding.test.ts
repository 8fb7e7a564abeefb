import zlib from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { decodeBody } from '../../../src/http/fetch/content-encoding.ts';
import { generatedBytes } from '../../../src/http/index.ts';

const CODINGS = [
  // The last column is the length of the checksum that follows the data.
  ['gzip', 'gzipSync', 8],
  ['deflate', 'deflateSync', 4],
  ['deflate', 'deflateRawSync', 0],
  ['br', 'brotliCompressSync', 0],
  ['zstd', 'zstdCompressSync', 0],
].filter(([, encoder]) => zlib[encoder]);

/** Resolves to the decoded bytes in hex, or to the error's code. */
function decode(coding, ...chunks) {
  const body = decodeBody(ReadableStream.from(chunks), coding, new AbortController().signal);
  return new Response(body).arrayBuffer().then(
    (bytes) => Buffer.from(bytes).toString('hex'),
    (error) => error.code,
  );
}

const hex = (text) => Buffer.from(text).toString('hex');
const FAILS = 'ERR_HTTP3_CONTENT_ENCODING';

describe.each(CODINGS)('%s by %s', (coding, encoder, checksumLength) => {
  const encode = (data) => zlib[encoder](data);
  const samples = {
    'a few words': 'one two three',
    // The code that ends its block is all ones, so padding with ones would finish it.
    digits: hex(generatedBytes(0, 100)),
    noise: generatedBytes(0, 60),
  };

  it.each(Object.keys(samples))('fails wherever %s is cut before the end of its data', async (name) => {
    const whole = encode(samples[name]);
    for (let length = 1; length <= whole.length; length++) {
      const expected = length < whole.length - checksumLength ? FAILS : hex(samples[name]);
      expect([length, await decode(coding, whole.subarray(0, length))]).toEqual([length, expected]);
    }
  });

  it('reads a second stream if the format has them, and else fails, however the two are split', async () => {
    const both = Buffer.concat([encode('the first, '), encode('the second')]);
    const expected = coding === 'gzip' || coding === 'zstd' ? hex('the first, the second') : FAILS;
    for (let at = 1; at < both.length; at++) {
      expect([at, await decode(coding, both.subarray(0, at), both.subarray(at))]).toEqual([at, expected]);
    }
  });

  it('fails if the second stream is cut, or lies behind zeros', async () => {
    const [first, second] = [encode('first'), encode(samples.digits)];
    expect(await decode(coding, first, second.subarray(0, 40))).toBe(FAILS);
    expect(await decode(coding, Buffer.concat([first, Buffer.alloc(9), second]))).toBe(FAILS);
  });

  it('reads data that ends exactly with an output buffer', async () => {
    const data = Buffer.alloc(128 << 10, 'abc');
    expect((await decode(coding, encode(data))) === hex(data)).toBe(true);
  });
});

it.each([1, 999])('fails wherever a later member of gzip is cut, in chunks of %i bytes', async (size) => {
  const [first, second] = ['one, ', 'two'].map((text) => zlib.gzipSync(text));
  for (let length = 1; length <= second.length; length++) {
    const body = Buffer.concat([first, second.subarray(0, length)]);
    const chunks = [];
    for (let at = 0; at < body.length; at += size) chunks.push(body.subarray(at, at + size));
    const expected = length < second.length ? FAILS : hex('one, two');
    expect([length, await decode('gzip', ...chunks)]).toEqual([length, expected]);
  }
  expect(await decode('gzip', first, second, Buffer.from('\n'))).toBe(hex('one, two'));
});

it.runIf(zlib.zstdCompressSync)('skips the skippable frames of zstd, and reads its empty ones', async () => {
  const skippable = Buffer.from('502a4d1803000000aabbcc', 'hex');
  const frames = [skippable, zlib.zstdCompressSync(''), zlib.zstdCompressSync('text'), skippable];
  expect(await decode('zstd', Buffer.concat(frames))).toBe(hex('text'));
  expect(await decode('zstd', ...frames)).toBe(hex('text'));
  expect(await decode('zstd', Buffer.concat(frames).subarray(0, -1))).toBe(FAILS);
});
