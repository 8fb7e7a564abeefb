import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { capture } from '../../src/device/pcap.ts';
import { parse } from '../../src/pcap/index.ts';
import { inFrame, packet } from '../filter/packets.ts';
import { scratchFolder, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { put, Recorder } from './recorder.ts';

const folder = scratchFolder();
const frame = (identification, size = 100) => Buffer.from(inFrame(packet({ identification, size })));

const framesIn = (path) => Array.from(parse(readFileSync(path)), ({ data }) => Buffer.from(data));

function record(path, ...frames) {
  const device = capture(new Recorder(512), path);
  for (const each of frames) put(device, each);
  device.close();
  device.close();
}

describe('a capture', () => {
  it('holds a received frame as it arrived, even if its handler changes it and throws', () => {
    const wire = new Recorder(8);
    const path = join(folder, 'received.pcap');
    const device = capture(wire, path);
    wire.arrive(frame(1));
    const spoil = () => {
      device.memory.fill(0);
      throw new Error('spoilt');
    };
    expect(() => device.receive(spoil)).toThrow('spoilt');
    expect(framesIn(path)).toEqual([frame(1)]);
    device.close();
    expect(wire.closed).toBe(true);
  });

  it('holds a burst that is larger than its buffer', () => {
    const frames = Array.from({ length: 400 }, (_, index) => frame(index, 1400));
    record(join(folder, 'burst.pcap'), ...frames);
    expect(Buffer.concat(framesIn(join(folder, 'burst.pcap'))).equals(Buffer.concat(frames))).toBe(true);
  });

  it('replaces an older file, and is added to by later sockets of the process', () => {
    const path = join(folder, 'again.pcap');
    writeFileSync(path, 'old'.repeat(1000));
    record(path, frame(1));
    record(path, frame(2));
    expect(framesIn(path)).toEqual([frame(1), frame(2)]);
  });

  it('records no frame of an impossible length', () => {
    const path = join(folder, 'lengths.pcap');
    const device = capture(new Recorder(8), path);
    const offset = device.reserve();
    for (const length of [-1, 0, 1.5, NaN, device.frameCapacity + 1])
      expect(() => device.commit(offset, length)).toThrow(/length/);
    put(device, frame(1));
    device.close();
    expect(framesIn(path)).toEqual([frame(1)]);
  });

  it('is not added to once another program has overwritten it', () => {
    const path = join(folder, 'overwritten.pcap');
    record(path, frame(1));
    writeFileSync(path, 'notes');
    expect(() => record(path, frame(2))).toThrow(/overwritten/);
    expect(readFileSync(path, 'utf8')).toBe('notes');
  });

  it('takes one writer at a time into a pipe, where a second header would be read as a frame', () => {
    const path = join(folder, 'shared.pipe');
    execFileSync('mkfifo', [path]);
    const reader = openSync(path, 'r+');
    const first = capture(new Recorder(8), path);
    expect(() => record(path)).toThrow(/no other interface/);
    first.close();
    record(path);
    closeSync(reader);
  });

  it('is readable by its owner alone', () => {
    record(join(folder, 'private.pcap'));
    expect(statSync(join(folder, 'private.pcap')).mode & 0o777).toBe(0o600);
  });

  it.each([
    [join(folder, 'absent/out.pcap'), 'ENOENT', 'no such file or directory'],
    [folder, 'EISDIR', 'illegal operation on a directory'],
  ])('refuses a path that cannot be written (%#)', (path, code, reason) => {
    const message = `cannot write the capture ${path}: ${reason}`;
    expect(() => capture(new Recorder(8), path)).toThrow(expect.objectContaining({ code, message }));
  });
});

describeWith({ programs: ['tshark', 'prlimit'] }, 'tshark reads a capture', () => {
  const tshark = (path, field) =>
    execFileSync('tshark', ['-r', path, '-T', 'fields', '-e', field], { encoding: 'utf8', stdio: 'pipe' })
      .trim()
      .split('\n')
      .map(Number);
  const sender = [process.execPath, '--import', 'tsx', 'test/device/fixtures/capture.ts'];

  it('with both directions in order, and the time of day', () => {
    const wire = new Recorder(8);
    const path = join(folder, 'both.pcap');
    const device = capture(wire, path);
    wire.arrive(frame(2));
    put(device, frame(1));
    device.receive(() => put(device, frame(3)));
    device.flush();
    expect(wire.sent).toEqual([frame(1), frame(3)]);
    expect(device.stats()).toEqual({ freeFrames: 8, pcapFrames: 3, pcapFramesMissed: 0 });
    device.close();
    expect(tshark(path, 'ip.id')).toEqual([1, 2, 3]);
    expect(Math.abs(tshark(path, 'frame.time_epoch')[0] - Date.now() / 1000)).toBeLessThan(120);
  });

  it('whose writer was killed', async () => {
    const path = join(folder, 'killed.pcap');
    expect((await start([...sender, path, 'kill']).exited).signal).toBe('SIGKILL');
    expect(tshark(path, 'frame.len')).toEqual(Array(100).fill(1000));
  });

  it('that ran out of room, which costs the sender one warning and no frame', async () => {
    const path = join(folder, 'full.pcap');
    const limited = ['prlimit', '--fsize=10000', ...sender, path];
    const { stdout, stderr } = await start(limited, { env: { TSX_DISABLE_CACHE: '1' } }).succeeds();
    expect(JSON.parse(stdout)).toMatchObject({ sent: 100, pcapFrames: 9, pcapFramesMissed: 91 });
    expect(stderr.match(/cannot write the capture .*: file too large/g)).toHaveLength(1);
    expect(tshark(path, 'frame.len')).toEqual(Array(9).fill(1000));
  });
});
