/** The surroundings in which `watchFd` calls back. Each scene is a process, where nothing else turns the loop. */
import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { buildSync } from 'esbuild';
import { beforeAll, describe, expect, it } from 'vitest';
import { scratchFolder, start } from '../support/programs.ts';

const scratch = scratchFolder();
const shim = join(scratch, 'shim.cjs');

beforeAll(() => {
  const contents = `export * from './shim/poll.ts'; export * from './shim/libc.ts';`;
  const stdin = { contents, resolveDir: resolve() };
  buildSync({ stdin, bundle: true, platform: 'node', outfile: shim, logLevel: 'error' });
});

describe.each(['the main thread', 'a worker thread'])('watchFd in %s', (thread) => {
  /** `watch` watches a new socket for room to write, which it has in every turn. Resolves to what is in `log`. */
  async function run(scene) {
    const script = join(scratch, 'scene.cjs');
    writeFileSync(
      script,
      `const { AF_INET, SOCK_DGRAM, libc, watchFd } = require('./shim.cjs');
      const storage = new (require('node:async_hooks').AsyncLocalStorage)();
      const log = [];
      process.on('exit', () => require('node:fs').writeSync(1, JSON.stringify(log)));
      function watch(onReady) {
        let calls = 0;
        const watcher = watchFd(libc().socket(AF_INET, SOCK_DGRAM, 0), () => onReady(watcher, ++calls));
        watcher.setWritable(true);
        return watcher;
      }
      ${scene}`,
    );
    const inWorker = ['-e', `new worker_threads.Worker(${JSON.stringify(script)})`];
    const args = thread === 'the main thread' ? [script] : inWorker;
    const program = start([process.execPath, ...args], { env: { NODE_PATH: resolve('node_modules') } });
    return JSON.parse((await program.succeeds()).stdout);
  }

  it('starts every call with the store that the watcher was made with', async () => {
    const log = await run(`
      const onReady = (watcher, calls) => {
        log.push(storage.getStore() ?? 'none');
        storage.enterWith('left behind');
        if (calls === 3) watcher.close();
      };
      watch(onReady);
      storage.run('opener', () => watch(onReady));`);
    expect(log.sort()).toEqual(['none', 'none', 'none', 'opener', 'opener', 'opener']);
  });

  it('runs ticks and microtasks after the call, even if it makes Node call back', async () => {
    const log = await run(`
      const wire = new (require('node:stream').Duplex)({ read() {}, write: () => log.push('called back') });
      watch((watcher) => {
        watcher.close();
        setImmediate(() => log.push('immediate'));
        queueMicrotask(() => log.push('microtask'));
        process.nextTick(() => log.push('tick'));
        require('node:tls').connect({ socket: wire }).destroy();
        log.push('end');
      });`);
    expect(log).toEqual(['called back', 'end', 'tick', 'microtask', 'immediate']);
  });

  it('is called once in every turn, and its microtasks run before the next call', async () => {
    const log = await run(`
      watch((watcher, calls) => {
        log.push('ready');
        queueMicrotask(() => log.push('microtask'));
        if (calls === 2) watcher.close();
      });`);
    expect(log).toEqual(['ready', 'microtask', 'ready', 'microtask']);
  });

  it('is called before a tick that a waiting immediate queues', async () => {
    const log = await run(`
      setTimeout(() => {
        setImmediate(() => process.nextTick(() => log.push('tick')));
        watch((watcher) => log.push('ready') && watcher.close());
      });`);
    expect(log).toEqual(['ready', 'tick']);
  });

  it.each(['close()', 'setPaused(true)'])('makes no call after %s, though it was ready', async (stop) => {
    const log = await run(`
      const onReady = () => {
        log.push('ready');
        for (const watcher of both) watcher.${stop}, watcher.unref();
      };
      const both = [watch(onReady), watch(onReady)];`);
    expect(log).toEqual(['ready']);
  });

  it('makes an exception an uncaught one, and goes on watching', async () => {
    const log = await run(`
      process.on('uncaughtException', (error) => log.push(error.message));
      watch((watcher, calls) => {
        if (calls === 2) watcher.close();
        throw new Error('call ' + calls);
      });`);
    expect(log).toEqual(['call 1', 'call 2']);
  });
});
