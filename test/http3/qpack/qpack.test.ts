import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { QpackDecoder } from '../../../src/http3/qpack/decoder.ts';
import { sectionSize } from '../../../src/http3/wire/fields.ts';
import { decoderStreamChecker, writeSection } from '../../../src/http3/qpack/encoder.ts';
import { decodeHuffman, huffmanLength, writeHuffman } from '../../../src/http3/qpack/huffman.ts';
import { WireReader, writeInteger } from '../../../src/http3/qpack/wire.ts';
import { describeWithCorpus } from '../../support/requirements.ts';
import { insertion } from '../peer.ts';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const latin1 = fc.uint8Array({ maxLength: 300 }).map((bytes) => Buffer.from(bytes).toString('latin1'));

/** A decoder that collects its sections by stream, and what it has to tell the encoder. */
function harness(limits = {}) {
  const sections = new Map();
  const sent = [];
  const decoder = new QpackDecoder(
    { maxTableCapacity: 220, maxBlockedStreams: 1, maxSectionSize: 65536, ...limits },
    {
      sendInstruction: (bytes, length) => sent.push(...bytes.subarray(0, length)),
      unblocked: (id) => sections.set(id, decoder.decodeUnblocked(id)),
    },
  );
  return {
    decoder,
    sections,
    instruct: (bytes) => decoder.handleInstructions(bytes, 0, bytes.length),
    section: (id, bytes) => sections.set(id, decoder.decode(id, bytes, 0, bytes.length)).get(id),
    feedback: () => Buffer.from(sent.splice(0)).toString('hex'),
  };
}

function huffman(text) {
  const bytes = Buffer.alloc(huffmanLength(text));
  expect(writeHuffman(bytes, 0, text)).toBe(bytes.length);
  return bytes;
}

function unhuffman(bytes) {
  const output = Buffer.alloc(2 * bytes.length);
  const length = decodeHuffman(bytes, 0, bytes.length, output);
  return length < 0 ? undefined : output.toString('latin1', 0, length);
}

describe('the Huffman code', () => {
  it.each([
    ['www.example.com', 'f1e3c2e5f23a6ba0ab90f4ff'],
    ['no-cache', 'a8eb10649cbf'],
    ['Mon, 21 Oct 2013 20:13:21 GMT', 'd07abe941054d444a8200595040b8166e082a62d1bff'],
    ['\x00', 'ffc7'],
    ['\n', 'fffffff3'],
    ['\xff', 'fffffbbf'],
  ])('codes %j as RFC 7541 does', (text, encoded) => {
    expect(huffman(text).toString('hex')).toBe(encoded);
    expect(unhuffman(hex(encoded))).toBe(text);
  });

  it('gives any bytes back', () => {
    fc.assert(fc.property(latin1, (text) => unhuffman(huffman(text)) === text));
  });

  it.each([
    ['a whole byte of padding', '1fff'],
    ['padding with zeros', '18'],
    ['the end-of-string symbol', 'ffffffff'],
  ])('refuses %s', (_, encoded) => {
    expect(unhuffman(hex(encoded))).toBeUndefined();
  });
});

describe('prefixed integers', () => {
  it('give any safe integer back, at every prefix size', () => {
    fc.assert(
      fc.property(fc.maxSafeNat(), fc.integer({ min: 3, max: 8 }), (value, bits) => {
        const bytes = new Uint8Array(10);
        const reader = new WireReader('QPACK_DECOMPRESSION_FAILED');
        reader.begin(bytes, 0, writeInteger(bytes, 0, 0, bits, value));
        return reader.integer(bits) === value && reader.done;
      }),
    );
  });
});

describe('the decoder', () => {
  const INSERTS = hex('3fbd01 c00f7777772e6578616d706c652e636f6d c10c2f73616d706c652f70617468');
  const FIELDS = [':authority', 'www.example.com', ':path', '/sample/path'];

  it('follows the exchange of RFC 9204 appendix B', () => {
    const { instruct, section, feedback } = harness();
    expect(section(0, hex('0000 510b2f696e6465782e68746d6c'))).toEqual([':path', '/index.html']);
    expect(feedback()).toBe('');
    instruct(INSERTS);
    expect(feedback()).toBe('02');
    expect(section(4, hex('0381 10 11'))).toEqual(FIELDS);
    expect(feedback()).toBe('84');
    instruct(hex('4a637573746f6d2d6b65790c637573746f6d2d76616c7565'));
    expect(feedback()).toBe('01');
    instruct(hex('02'));
    expect(section(8, hex('0500 80 c1 81'))).toEqual([
      ...FIELDS.slice(0, 3),
      '/',
      'custom-key',
      'custom-value',
    ]);
    instruct(hex('810d637573746f6d2d76616c756532'));
    expect(section(12, hex('0600 80'))).toEqual(['custom-key', 'custom-value2']);
    expect(() => section(16, hex('0600 84'))).toThrow('QPACK_DECOMPRESSION_FAILED');
  });

  it('holds a section until its entries come, a byte at a time, and acknowledges them once', () => {
    const { instruct, section, sections, feedback } = harness();
    expect(section(4, hex('0381 10 11'))).toBeUndefined();
    for (const byte of INSERTS) instruct(Uint8Array.of(byte));
    expect(sections.get(4)).toEqual(FIELDS);
    expect(feedback()).toBe('0184');
  });

  it('does not decode a long name again for each byte of its value', () => {
    const { instruct, section } = harness({ maxTableCapacity: 4096 });
    const strings = vi.spyOn(WireReader.prototype, 'string');
    onTestFinished(() => strings.mockRestore());
    const [name, value] = ['n'.repeat(2000), 'v'.repeat(2000)];
    for (const byte of insertion(name, value)) instruct(Uint8Array.of(byte));
    expect(strings.mock.calls.length).toBeLessThan(20);
    expect(section(0, hex('0200 80'))).toEqual([name, value]);
  });

  it('frees the place of a blocked stream that is cancelled', () => {
    const { decoder, instruct, section, sections, feedback } = harness();
    section(8, hex('0381 10 11'));
    expect(() => section(12, hex('0381 10 11'))).toThrow('too many blocked streams');
    decoder.cancel(8);
    expect(feedback()).toBe('48');
    section(12, hex('0381 10 11'));
    instruct(INSERTS);
    expect([sections.get(8), sections.get(12)]).toEqual([undefined, FIELDS]);
  });

  it('stops at the size limit, however few bytes name the fields', () => {
    const { section } = harness({ maxSectionSize: 1000 });
    expect(() => section(0, hex(`0000${'d1'.repeat(24)}`))).toThrow('larger than 1000 bytes');
    expect(section(0, hex(`0000${'d1'.repeat(23)}`))).toHaveLength(46);
  });

  it.each([
    ['nothing', ''],
    ['a string that is cut short', '0000 5105 2f'],
    ['a static index past the table', '0000 ff24'],
    ['an entry beyond the required insert count', '0200 10'],
    ['a negative base', '0281'],
    ['an insert count outside the range', '0e00'],
    ['an integer without end', `0000 ff${'80'.repeat(10)}00`],
    ['bad Huffman code', '0000 5181 18'],
  ])('refuses a section with %s', (_, bytes) => {
    const { instruct, section } = harness();
    instruct(INSERTS);
    expect(() => section(0, hex(bytes))).toThrow('QPACK_DECOMPRESSION_FAILED');
  });

  it.each([
    ['a capacity above the limit', '3fbe01'],
    ['an insertion before any capacity', 'c00161'],
    ['a duplicate of nothing', '3fbd01 00'],
    ['a static name past the table', '3fbd01 ff24 00'],
    ['an entry that never ends', `3fbd01 c0 7fffffff7f ${'61'.repeat(900)}`],
  ])('refuses %s on the encoder stream', (_, bytes) => {
    expect(() => harness().instruct(hex(bytes))).toThrow('QPACK_ENCODER_STREAM_ERROR');
  });
});

describe('the encoder', () => {
  const encode = (lines) => {
    const bytes = Buffer.alloc(2 + sectionSize(lines));
    return bytes.subarray(0, writeSection(bytes, 0, lines));
  };

  it('uses static entries, static names and Huffman code', () => {
    const lines = [':method', 'GET', ':authority', 'www.example.com'];
    expect(encode(lines)).toEqual(hex('0000 d1 508c f1e3c2e5f23a6ba0ab90f4ff'));
  });

  it('gives any fields back through the decoder', () => {
    const name = fc.oneof(latin1, fc.constantFrom(':status', 'cookie', 'x-frame-options'));
    const value = fc.oneof(latin1, fc.constantFrom('', '200', 'deny'));
    fc.assert(
      fc.property(fc.array(fc.tuple(name, value)), (fields) => {
        expect(harness().section(0, encode(fields.flat()))).toEqual(fields.flat());
      }),
    );
  });

  it('takes cancellations from the peer, but no acknowledgment of entries', () => {
    const check = decoderStreamChecker();
    for (const byte of hex('44 7f8001 7f00 48')) check(Uint8Array.of(byte), 0, 1);
    expect(() => check(hex('84'), 0, 1)).toThrow('QPACK_DECODER_STREAM_ERROR');
    expect(() => check(hex('01'), 0, 1)).toThrow('QPACK_DECODER_STREAM_ERROR');
  });
});

describeWithCorpus("other implementations' encodings", (corpus) => {
  const folder = join(corpus, 'qpack');
  const files = readdirSync(join(folder, 'encoded')).flatMap((encoder) =>
    readdirSync(join(folder, 'encoded', encoder)).map((file) => [encoder, file]),
  );

  function readQif(name) {
    const text = readFileSync(join(folder, 'qifs', `${name}.qif`), 'latin1').replace(/^#.*\n/gm, '');
    const fields = (block) => block.split('\n').flatMap((line) => (line ? line.split(/\t(.*)/s, 2) : []));
    return text.split('\n\n').filter(Boolean).map(fields);
  }

  it.each(files)('decodes %s/%s to its QIF', (encoder, file) => {
    const [name, , capacity, blocked] = file.split('.');
    const { instruct, section, sections } = harness({
      maxTableCapacity: +capacity,
      maxBlockedStreams: +blocked,
    });
    // These files take the capacity as given.
    const setCapacity = new Uint8Array(10);
    instruct(setCapacity.subarray(0, writeInteger(setCapacity, 0, 0x20, 5, +capacity)));

    const records = readFileSync(join(folder, 'encoded', encoder, file));
    for (let at = 0; at < records.length;) {
      const id = Number(records.readBigUInt64BE(at));
      const bytes = records.subarray(at + 12, (at += 12 + records.readUInt32BE(at + 8)));
      if (id === 0) instruct(bytes);
      else section(id, bytes);
    }
    expect([...sections].sort(([a], [b]) => a - b).map(([, lines]) => lines)).toEqual(readQif(name));
  });
});
