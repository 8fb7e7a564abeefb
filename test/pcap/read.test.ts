import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { createGunzip, gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { build, parse, read } from '../../src/pcap/index.ts';
import { pattern } from '../support/bytes.ts';
import { scratchFolder } from '../support/programs.ts';
import { little, outcome, outcomeOf, VARIED } from './samples.ts';

const folder = scratchFolder();
const varied = Buffer.concat(VARIED);
const failure = (code, message) => ({ code, message: expect.stringMatching(message) });

describe('reading', () => {
  it('follows sections, interfaces, time scales and offsets', () => {
    const rows = [...parse(varied)].map((r) => [
      r.time,
      r.linkType,
      r.interfaceId,
      r.data.length,
      r.originalLength,
    ]);
    expect(rows).toEqual([
      [1_700_000_000_123_456_000n, 1, 0, 61, 61],
      [1_700_001_000_123_456_789n, 101, 1, 30, 30],
      [undefined, 1, 0, 62, 100],
      [1_699_999_995_123_000_000n, 276, 3, 41, 41],
      [1_700_000_000_011_773_109n, 113, 2, 42, 42],
      [undefined, 113, 2, 43, 43],
    ]);
  });

  it('takes a Node stream or a web stream', async () => {
    const unpacked = Readable.from([gzipSync(varied)]).pipe(createGunzip());
    expect(await outcomeOf(read(unpacked))).toEqual(outcome(varied));
    expect(await outcomeOf(read(new Blob([varied]).stream()))).toEqual(outcome(varied));
  });

  it('gives a packet before its stream ends, and closes the stream when the loop is left', async () => {
    const stream = new Readable({ read() {} });
    stream.push(varied);
    const records = read(stream);
    expect((await records.next()).value.originalLength).toBe(61);
    await records.return();
    expect(stream.destroyed).toBe(true);
  });

  it('gives records that outlive the buffers of a long file', async () => {
    const path = join(folder, 'long.pcap');
    const packets = [70_000, 3, 262_144, 0, 1500].map((length) => pattern(length, length));
    writeFileSync(path, build(packets.map((data) => ({ data }))));
    const { records } = await outcomeOf(read(path));
    expect(records.map(({ data }, index) => packets[index].equals(data))).toEqual(Array(5).fill(true));
  });
});

describe('a fault', () => {
  it.each(['pcap', 'pcapng'])('at any cut of a %s file comes after the whole packets', (format) => {
    const records = [5, 0, 18].map((length) => ({ data: pattern(length) }));
    const ends = [0, 1, 2, 3].map((count) => build(records.slice(0, count), { format }).length);
    const whole = build(records, { format });
    const sectionEnd = format === 'pcapng' ? [28] : [];
    for (let cut = 1; cut <= whole.length; cut++) {
      const { records, error } = outcome(whole.subarray(0, cut));
      expect(records).toHaveLength(ends.slice(1).filter((end) => end <= cut).length);
      expect(error?.code).toBe([...sectionEnd, ...ends].includes(cut) ? undefined : 'ERR_PCAP_TRUNCATED');
    }
  });

  it('names the file and the place', async () => {
    const path = join(folder, 'cut.pcap');
    writeFileSync(path, build([{ data: pattern(10) }, { data: pattern(10) }]).subarray(0, -1));
    expect((await outcomeOf(read(path))).error.message).toBe(
      `the capture ${path} is cut off at byte 50, after 1 whole packet: it ends 25 bytes into what starts there.`,
    );
    expect((await outcomeOf(read(folder))).error).toMatchObject(failure('EISDIR', folder));
  });

  it.each([
    [/gzip.*createGunzip/, gzipSync(varied)],
    [/zstd/, Buffer.from('28b52ffd00', 'hex')],
    [/snoop.*editcap/, Buffer.from('snoop\0\0\0')],
    [/neither pcap nor pcapng.*"<htm"/, Buffer.from('<html>')],
    [/the bytes 00000000/, Buffer.alloc(99)],
    [/is empty/, Buffer.alloc(0)],
    [/pcapng version 2.0/, little.section(2)],
    [/pcap version 3.4/, build([]).fill(3, 4, 5)],
  ])('of a foreign file matches %s', (message, bytes) => {
    expect(outcome(bytes).error).toMatchObject(failure('ERR_PCAP_FORMAT', message));
  });

  it.each(['pcap', 'pcapng'])('is a %s packet past maxPacketLength', (format) => {
    const bytes = build([{ data: pattern(100) }, { data: pattern(101) }], { format });
    const { records, error } = outcome(bytes, { maxPacketLength: 100 });
    expect(records).toHaveLength(1);
    expect(error).toMatchObject(failure('ERR_PCAP_LIMIT', /101 bytes is past the limit of 100/));
  });

  const packet = () => little.packet(0, 0n, pattern(8));
  it.each([
    ['DAMAGED', /interface 1, which/, little.packet(1, 0n, pattern(8))],
    ['DAMAGED', /interface 0, which/, Buffer.concat([little.section(), packet()])],
    ['DAMAGED', /as 40, then as 8/, packet().fill(8, 36, 37)],
    ['DAMAGED', /no block can be 0 bytes/, Buffer.alloc(12)],
    ['DAMAGED', /a packet runs 1 bytes past/, packet().fill(9, 20, 21)],
    ['DAMAGED', /header runs 20 bytes past/, little.block(6)],
    ['DAMAGED', /option 9 .* 2 bytes, not 1/, little.link(1, 0, little.option(9, pattern(2)))],
    ['DAMAGED', /byte-order mark/, little.section().fill(0, 8, 9)],
    ['LIMIT', /a block of \d+ bytes/, packet().fill(0x7f, 7, 8)],
    ['LIMIT', /more than 65536 interfaces/, Buffer.concat(Array(65_536).fill(little.link(1, 0)))],
  ])('in pcapng is %s: %s', (code, message, bad) => {
    const { records, error } = outcome(Buffer.concat([little.section(), little.link(1, 0), packet(), bad]));
    expect(records).toHaveLength(1);
    expect(error).toMatchObject(failure(`ERR_PCAP_${code}`, message));
  });

  it.each([
    [/the source must/, 7],
    [/each chunk .* Uint8Array/, ['text']],
    [/^each chunk .{0,300} more characters/, ['text'.repeat(1000)]],
    [/not 'limit'/, varied, { limit: 1 }],
    [/maxPacketLength must/, varied, { maxPacketLength: NaN }],
  ])('in the arguments matches %s', async (message, source, options = {}) => {
    expect((await outcomeOf(read(source, options))).error).toMatchObject(
      failure('ERR_INVALID_ARG_VALUE', message),
    );
  });
});
