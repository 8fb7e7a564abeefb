import { execFileSync } from 'node:child_process';
import { closeSync, constants, openSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { APPEND_NONBLOCKING, LogWriter } from '../../src/common/log-writer.ts';
import { capture } from '../../src/device/pcap.ts';
import { connect } from '../../src/http/index.ts';
import { keyLogFromEnvironment } from '../../src/tls/key-log.ts';
import { RINGSTACK, scratchFolder, serve, start } from '../support/programs.ts';

const folder = scratchFolder();

/** A named pipe whose reader reads only when asked. */
function pipe(name) {
  const path = join(folder, name);
  execFileSync('mkfifo', [path]);
  const fd = openSync(path, constants.O_RDWR | constants.O_NONBLOCK);
  onTestFinished(() => closeSync(fd));
  const chunks = [];
  const read = () => {
    const bytes = Buffer.alloc(1 << 16);
    try {
      chunks.push(bytes.subarray(0, readSync(fd, bytes)));
    } catch (error) {
      expect(error.code).toBe('EAGAIN');
    }
    return Buffer.concat(chunks);
  };
  return { path, read };
}

function warnings() {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.map(([message]) => message);
}

it('writes every line whole and in order, or counts it as dropped', async () => {
  const { path, read } = pipe('lines');
  const fd = openSync(path, APPEND_NONBLOCKING);
  onTestFinished(() => closeSync(fd));
  const said = [];
  const log = new LogWriter({
    name: 'it',
    write: (bytes) => writeSync(fd, bytes),
    warn: (text) => said.push(text),
  });
  const line = (n) => `${n}`.padEnd(99_999) + '\n';
  for (let n = 0; n < 60; n++) log.write(Buffer.from(line(n)));
  const kept = 60 - log.dropped;
  expect(kept).toBe(43);
  await vi.waitUntil(() => read().length === kept * 100_000, { interval: 5, timeout: 30_000 });
  expect(String(read()) === Array.from({ length: kept }, (_, n) => line(n)).join('')).toBe(true);
  expect(said).toEqual(
    [1, 17].map((n) => `dropped ${n} lines of it so far, because its reader did not keep up.`),
  );
});

it('drops secrets that the reader of SSLKEYLOGFILE does not take', () => {
  const said = warnings();
  vi.stubEnv('SSLKEYLOGFILE', pipe('keys').path);
  onTestFinished(() => vi.unstubAllEnvs());
  const log = keyLogFromEnvironment();
  for (let n = 0; n < 6; n++) log('x'.repeat(1 << 20));
  expect(said()).toEqual([expect.stringContaining('dropped 1 lines of SSLKEYLOGFILE')]);
});

it('drops frames that the reader of a capture does not take', () => {
  const said = warnings();
  const wire = {
    memory: new Uint8Array(1500),
    frameCapacity: 1500,
    commit() {},
    flush() {},
    stats: () => ({}),
    close() {},
  };
  const device = capture(wire, pipe('capture').path);
  for (let n = 0; n < 4000; n++) device.commit(0, 1500);
  device.close();
  const { pcapFrames, pcapFramesMissed } = device.stats();
  expect([pcapFrames + pcapFramesMissed, pcapFrames < 50]).toEqual([4000, true]);
  expect(said().at(-1)).toContain(`dropped ${pcapFramesMissed} frames of the capture`);
});

/** Enough requests to fill a pipe and the queue behind it. */
async function flood({ url }) {
  const client = await connect(url, { insecure: true });
  const long = 'a'.repeat(1190);
  const ask = () =>
    new Promise((resolve, reject) => {
      const stream = client.request({
        path: `/file-1?${long}`,
        headers: { referer: long, 'user-agent': long },
      });
      stream.onClose = (error) => (error ? reject(error) : resolve());
      stream.end();
    });
  for (let round = 0; round < 27; round++) await Promise.all(Array.from({ length: 50 }, ask));
  client.close();
}

it('serve goes on when the reader of its access log stalls, and accounts for every line', async () => {
  const { path, read } = pipe('access');
  const server = await serve(['--access-log', path]);
  await flood(server);
  const { code, stderr } = await server.stop();
  const dropped = Number([...stderr.matchAll(/dropped (\d+) lines of --access-log/g)].at(-1)[1]);
  expect([code, dropped + String(read()).split('\n').length - 1]).toEqual([0, 1350]);
});

it('serve goes on when the reader of the standard output of its workers stalls', async () => {
  const server = await serve(['--access-log', '--workers', '1']);
  server.child.stdout.pause();
  await flood(server);
  await server.prints(/dropped \d+ lines of standard output/, 'stderr');
  server.child.stdout.resume();
});

it('serve says that it cannot print, and fails if its statistics are lost', async () => {
  const toFullDisk = ['sh', '-c', 'exec "$@" >/dev/full', 'sh', ...RINGSTACK];
  const server = start([...toFullDisk, 'serve', '--listen', '127.0.0.1:0', '--stats']);
  await server.prints(/cannot write standard output: ENOSPC/, 'stderr');
  expect((await server.stop()).code).toBe(1);
});
