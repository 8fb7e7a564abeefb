import { createWriteStream, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { build, parse, read, write } from '../../src/pcap/index.ts';
import { pattern } from '../support/bytes.ts';
import { scratchFolder } from '../support/programs.ts';

const folder = scratchFolder();
const data = pattern(50);
const many = Array(500).fill({ data });

describe('writing', () => {
  it('makes a private file in the format of its name', async () => {
    const path = join(folder, 'named.pcapng');
    await write(path, many);
    expect(readFileSync(path).equals(build(many, { format: 'pcapng' }))).toBe(true);
    expect(statSync(path).mode & 0o777).toBe(0o600);
  });

  it('takes a Date', () => {
    expect([...parse(build([{ time: new Date(1234), data }]))][0].time).toBe(1_234_000_000n);
  });

  it('copies a record that another writer made longer than its original', () => {
    const theirs = Buffer.from(build([{ data }]));
    theirs.writeUInt32LE(49, 24 + 12);
    const records = [...parse(theirs)].map((record) => ({ ...record, time: 1n }));
    expect([...parse(build(records, { format: 'pcapng' }))]).toMatchObject([{ originalLength: 49 }]);
  });

  it('keeps the packets before a fault of its source', async () => {
    const path = join(folder, 'rescued.pcap');
    await expect(write(path, read(build(many).subarray(0, -1)))).rejects.toThrow(/cut off/);
    expect([...parse(readFileSync(path))]).toHaveLength(499);
  });

  it('spares a file that is its own source, or whose source is no capture', async () => {
    const path = join(folder, 'kept.pcap');
    writeFileSync(path, build(many));
    await expect(write(path, read(path))).rejects.toThrow(/is being read/);
    await expect(write(path, read(data))).rejects.toThrow(/neither pcap/);
    expect([...parse(readFileSync(path))]).toHaveLength(500);
    await write(path, []);
    expect([...parse(readFileSync(path))]).toEqual([]);
  });

  it('waits for a slow stream, and stops its source when the stream fails', async () => {
    let [given, stopped] = [0, false];
    function* endless() {
      try {
        for (;;) yield { data, time: BigInt(given++) };
      } finally {
        stopped = true;
      }
    }
    const stream = new Writable({
      highWaterMark: 200,
      write: (_, __, done) => void setTimeout(20).then(() => done(new Error('full'))),
    });
    await expect(write(stream, endless())).rejects.toThrow('full');
    expect(given).toBeLessThan(10);
    expect(stopped).toBe(true);
  });

  it('rejects for a destination that cannot be opened, however late the first record', async () => {
    const path = join(folder, 'absent/out.pcap');
    await expect(write(path, many)).rejects.toThrow(`cannot write the capture ${path}: no such file`);
    const stream = createWriteStream(path);
    async function* late() {
      await new Promise((resolve) => stream.on('close', resolve));
      yield { data };
    }
    await expect(write(stream, late())).rejects.toMatchObject({ code: 'ENOENT' });
  });

  it.each([
    [/time must .* to 2106-02-07/, [{ data, time: 2n ** 32n * 10n ** 9n }]],
    [/time must/, [{ data, time: -1n }]],
    [/time must/, [{ data, time: 1_700_000_000 }]],
    [/time must/, [{ data, time: new Date(NaN) }]],
    [/length of data/, [{ data: new Uint8Array(262_145) }]],
    [/originalLength must be a whole number from 50 /, [{ data, originalLength: 49 }]],
    [/a record must/, [data]],
    [/pcapng can mix/, [{ data }, { data, linkType: 101 }]],
    [/format must/, [], { format: 'erf' }],
    [/not 'snapLength'/, [], { snapLength: 1 }],
    [/records must/, read(data)],
  ])('refuses with %s', (message, records, options = {}) => {
    expect(() => build(records, options)).toThrow(message);
  });
});
