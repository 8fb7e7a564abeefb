import { describe, expect, it } from 'vitest';
import { concat } from '../../../src/common/bytes.ts';
import { generatedBytes } from '../../../src/http/index.ts';
import { SourceReader } from '../../../src/quic/streams/source-reader.ts';

const PACKET = 1400;

describe('a web stream over a fast source', () => {
  it.each([undefined, 'byob'])('gives a %s reader the tail when the source falls silent', async (mode) => {
    const source = { pause() {}, resume() {} };
    const reader = new SourceReader(source, () => {}).stream.getReader({ mode });
    const data = generatedBytes(0, 1001 * PACKET);
    const chunks = [];
    let received = 0;
    const reading = (async () => {
      while (received < data.length) {
        const { value } = await reader.read(mode && new Uint8Array(50_000));
        chunks.push(value);
        received += value.length;
      }
    })();
    for (let at = 0; at < data.length; at += PACKET) {
      source.onData(data, at, at + PACKET);
      if (at % (7 * PACKET) === 0) await new Promise(setImmediate);
    }
    await reading;
    expect(Buffer.compare(concat(chunks), data)).toBe(0);
  });
});
