import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { beforeEach, describe, expect, it, vi } from 'vitest';
import { openOutput } from '../../src/cli/get/output.ts';
import { scratchFolder, sha256 } from '../support/programs.ts';

const scratch = scratchFolder();
let folder, path;

beforeEach(() => {
  folder = fs.mkdtempSync(join(scratch, 'case-'));
  path = join(folder, 'out');
});

function open(target, text) {
  const output = openOutput(target);
  output.write(Buffer.from(text), 0, text.length);
  return output;
}

describe('an output file', () => {
  it('keeps its old content until the download is committed', async () => {
    fs.writeFileSync(path, 'old');
    const output = open(path, 'new');
    await output.flush();
    expect(fs.readFileSync(path, 'utf8')).toBe('old');
    await output.commit();
    expect(fs.readFileSync(path, 'utf8')).toBe('new');
    expect(fs.readdirSync(folder)).toEqual(['out']);
  });

  it('leaves nothing behind when abandoned', async () => {
    const output = open(path, 'new');
    await output.flush();
    output.abandon();
    expect(fs.readdirSync(folder)).toEqual([]);
  });

  it('keeps the permissions of the file that it replaces', async () => {
    fs.writeFileSync(path, 'old', { mode: 0o750 });
    await open(path, 'new').commit();
    expect(fs.statSync(path).mode & 0o777).toBe(0o750);
  });

  it('may have the longest name that a folder allows', async () => {
    await open(join(folder, 'n'.repeat(255)), 'new').commit();
    expect(fs.readdirSync(folder)).toEqual(['n'.repeat(255)]);
  });

  it.each(['existing', 'missing'])(
    'is written through a chain of symlinks to a file that is %s',
    async (state) => {
      fs.mkdirSync(join(folder, 'real'));
      if (state === 'existing') fs.writeFileSync(join(folder, 'real/file'), 'old');
      fs.symlinkSync('file', join(folder, 'real/link'));
      fs.symlinkSync('real/link', path);
      await open(path, 'new').commit();
      expect(fs.readlinkSync(path)).toBe('real/link');
      expect(fs.readFileSync(join(folder, 'real/file'), 'utf8')).toBe('new');
    },
  );

  it('is not replaced when it is named by an open descriptor', async () => {
    const fd = fs.openSync(path, 'w');
    await open(`/dev/fd/${fd}`, 'new').commit();
    expect(fs.fstatSync(fd)).toMatchObject({ size: 3, nlink: 1 });
    fs.closeSync(fd);
  });

  it('refuses more bytes once a write has failed, so that no later download waits for room', async () => {
    const output = open('/dev/full', 'new');
    await output.flush();
    expect(() => output.write(Buffer.from('more'))).toThrow(/cannot write \/dev\/full: no space left/);
  });

  it('is refused by name when it is a folder, in a missing folder, or a symlink loop', () => {
    fs.symlinkSync('out', path);
    expect(() => openOutput(folder)).toThrow(/it is a folder/);
    expect(() => openOutput(join(folder, 'no/file'))).toThrow(/no\/file: no such file or directory$/);
    expect(() => openOutput(path)).toThrow(/too many symbolic links/);
  });
});

describe('a FIFO as output', () => {
  /** A reading end that is open, so that the writing end opens at once, but is not being read. */
  function openFifo() {
    execFileSync('mkfifo', [path]);
    return fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
  }

  it('holds the download back while nobody reads, then delivers every byte in order', async () => {
    const idleReader = openFifo();
    const output = openOutput(path);
    const bytes = randomBytes(20 << 20);
    let at = 0;
    const writeUntilFull = () => {
      while (at < bytes.length && output.write(bytes, at, (at = Math.min(at + 1399, bytes.length))));
    };
    writeUntilFull();
    expect(at).toBeLessThan(4 << 20);

    output.onDrain = writeUntilFull;
    const received = buffer(fs.createReadStream(path));
    await vi.waitUntil(() => at === bytes.length, { timeout: 60_000 });
    await output.commit();
    expect(sha256(await received)).toBe(sha256(bytes));
    expect(fs.statSync(path).isFIFO()).toBe(true);
    fs.closeSync(idleReader);
  });

  it('passes a few bytes on without waiting for more', async () => {
    const reader = openFifo();
    const output = open(path, 'tick');
    await vi.waitFor(() => expect(fs.readSync(reader, Buffer.alloc(10))).toBe(4), { timeout: 60_000 });
    await output.commit();
    fs.closeSync(reader);
  });
});
