import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import manifest from '../../package.json' with { type: 'json' };
import { generatedBytes } from '../../src/http/index.ts';
import { Program, ready, scratchFolder, sha256, sha256OfFile, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { brokenLinks } from '../support/manual.ts';
import { copyCheckout, FRESH_ENV, lendPackages, pathWithoutCompilers, ROOT } from './checkout.ts';

const INSTALL_TIMEOUT_MS = 600_000;
const SUBPATHS = Object.keys(manifest.exports)
  .filter((subpath) => subpath !== './package.json')
  .map((subpath) => `ringstack${subpath.slice(1)}`);
const tool = (name) => join(ROOT, 'node_modules/.bin', name);

describeWith({ programs: ['git', 'npm'] }, 'the package', () => {
  const scratch = scratchFolder();
  const tarball = join(scratch, `ringstack-${manifest.version}.tgz`);
  const sources = { tarball, git: `git+file://${join(scratch, 'clone')}` };
  const env = { ...FRESH_ENV, PATH: pathWithoutCompilers(join(scratch, 'bin')) };
  const inProject = (name, more) => ({ cwd: join(scratch, name), env, ...more });

  async function install(name) {
    mkdirSync(join(scratch, name));
    writeFileSync(join(scratch, name, 'package.json'), '{ "type": "module", "private": true }');
    const { stderr } = await new Program(['npm', 'install', sources[name]], inProject(name)).succeeds();
    expect(stderr).not.toContain('EBADENGINE');
  }

  beforeAll(async () => {
    copyCheckout(join(scratch, 'clone'));
    // dist/ is up to date, so this builds nothing.
    const pack = new Program(['npm', 'pack', '--pack-destination', scratch], { cwd: ROOT, env });
    await Promise.all([pack.succeeds().then(() => install('tarball')), install('git')]);
  }, INSTALL_TIMEOUT_MS);

  it('satisfies publint', () => start([tool('publint'), 'run', '--strict', tarball]).succeeds());

  it('has types that attw can resolve', () => start([tool('attw'), tarball]).succeeds());

  it('ships every page and example that its manual links to', () => {
    expect(brokenLinks(join(scratch, 'tarball/node_modules/ringstack'))).toEqual([]);
  });

  it.each([
    { module: 'node16', moduleResolution: 'node16' },
    { module: 'commonjs', moduleResolution: 'node10', esModuleInterop: true },
  ])('gives types and code to a CommonJS project, with $moduleResolution resolution', async (resolution) => {
    const project = join(scratch, 'git', resolution.module);
    mkdirSync(project);
    lendPackages(project, '@types/node');
    const compilerOptions = { strict: true, target: 'es2023', skipLibCheck: true, ...resolution };
    writeFileSync(join(project, 'package.json'), '{ "type": "commonjs" }');
    writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
    writeFileSync(
      join(project, 'main.ts'),
      `import dgram from 'ringstack/dgram';
      import { checksum } from 'ringstack/checksum';
      // @ts-expect-error: it would pass if the import had no types
      const text: string = checksum(Uint8Array.of(0, 1));
      const socket: dgram.Socket = dgram.createSocket('udp4').close();
      console.log(text, socket instanceof dgram.Socket);`,
    );
    await start([tool('tsc')], { cwd: project, env }).succeeds();
    expect((await start(['node', 'main.js'], { cwd: project, env }).succeeds()).stdout).toBe('65534 true\n');
  });

  describe.each(Object.keys(sources))('installed from %s', (name) => {
    const node = (code) => start(['node', '--input-type=module', '-e', code], inProject(name)).succeeds();

    it('imports every subpath, and loads no native code to do so', async () => {
      const { stdout } = await node(`
        for (const subpath of ${JSON.stringify(SUBPATHS)}) console.log(Object.keys(await import(subpath)).length);
        console.log(process.report.getReport().sharedObjects.filter((path) => /koffi|xdp|bpf/.test(path)));`);
      expect(stdout).toMatch(new RegExp(`^([1-9]\\d*\\n){${SUBPATHS.length}}\\[\\]\\n$`));
    });

    // Both sources install the same files, so the two longest checks take one each.
    it.runIf(name === 'tarball')('type-checks the examples, and an import of every subpath', async () => {
      const project = join(scratch, name);
      const lines = SUBPATHS.map((subpath, index) => `export * as layer${index} from '${subpath}';`);
      cpSync(join(ROOT, 'examples'), project, { recursive: true });
      writeFileSync(join(project, 'subpaths.ts'), lines.join('\n'));
      writeFileSync(
        join(project, 'default-import.ts'),
        `import type * as node from 'node:dgram';
        import dgram from 'ringstack/dgram';
        class Server extends dgram.Socket {
          answer = (message: Buffer, from: dgram.RemoteInfo) => this.send(message, from.port, from.address);
        }
        const options: dgram.SocketOptions = { type: 'udp4' as dgram.SocketType, backend: 'xdp' };
        const socket: dgram.Socket = new Server(options).bind({ port: 0 } satisfies dgram.BindOptions);
        export const asNodes: node.Socket = socket;`,
      );
      writeFileSync(
        join(project, 'node-server.ts'),
        `import type { Server } from 'node:http';
        import { type Http3Server, serve } from 'ringstack/http3';
        const server = await serve({ fetch: () => new Response() });
        const whatWsTakes: Server = server.on('upgrade', (request, socket) => socket.end(request.url));
        const copy: Http3Server = { ...server };
        await server.close({ timeoutMs: server.address.port }).then(() => server.close().finally());`,
      );
      lendPackages(project, 'hono', 'express', 'socket.io', '@types/express', '@types/node');
      const compilerOptions = { strict: true, noEmit: true, module: 'nodenext', target: 'es2023' };
      writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
      await start([tool('tsc')], inProject(name)).succeeds();
    });

    describeWith({ root: true, programs: ['ip', 'ethtool'] }, 'as root', () => {
      const lab = new Lab();
      afterAll(() => lab.close());

      it('downloads over AF_XDP with npx', async () => {
        const hosts = lab.pair();
        const npx = (host, ...args) =>
          start(
            ['npx', '--no', 'ringstack', ...args, '--backend', 'xdp'],
            inProject(name, { host, detached: true }),
          );
        const server = await ready(npx(hosts.server, 'serve', '--listen', `${hosts.server.address}:0`));
        // npx does not pass a signal on through its shell.
        onTestFinished(() => void process.kill(-server.child.pid));
        const [, cacert] = await server.prints(/--cacert (\S+) /);
        const client = npx(
          hosts.client,
          'get',
          `${server.url}/file-10M`,
          '-o',
          'copy',
          '--cacert',
          cacert,
          '--json',
        );

        expect(JSON.parse((await client.succeeds()).stdout).runs[0].backend).toBe('xdp');
        expect(server.stdout).toContain('xdp back end');
        expect(await sha256OfFile(join(scratch, name, 'copy'))).toBe(sha256(generatedBytes(0, 10 << 20)));
      });

      it.runIf(name === 'git')('runs the quick benchmark with npx', async () => {
        const args = 'bench --suite quick --size 4M --runs 1 --out results'.split(' ');
        await start(['npx', '--no', 'ringstack', ...args], inProject(name)).succeeds();
        const results = join(scratch, name, 'results');
        expect(readFileSync(join(results, 'results.csv'), 'utf8')).toMatch(/XDP/);
        expect(readFileSync(join(results, 'report.html'), 'utf8')).toContain('<svg');
      });
    });
  });

  describe('with koffi unable to load', () => {
    const options = inProject('broken');
    const cli = ['node', 'node_modules/ringstack/dist/cli.js'];

    beforeAll(() => {
      cpSync(join(scratch, 'tarball'), options.cwd, { recursive: true, verbatimSymlinks: true });
      rmSync(join(options.cwd, 'node_modules/@koromix'), { recursive: true });
    });

    it('still has its protocol layers', async () => {
      const code = `
        await import('koffi').then(() => process.exit(1), () => {});
        for (const subpath of ${JSON.stringify(SUBPATHS)}) await import(subpath);`;
      await start(['node', '--input-type=module', '-e', code], options).succeeds();
    });

    it('serves and downloads over dgram, unasked', async () => {
      const server = await ready(start([...cli, 'serve', '--listen', '127.0.0.1:0'], options));
      const [, cacert] = await server.prints(/--cacert (\S+) /);
      await start(
        [...cli, 'get', `${server.url}/file-1M`, '--cacert', cacert, '-o', 'small'],
        options,
      ).succeeds();

      expect(server.stdout).toMatch(/dgram back end.*noble crypto/);
      expect(await sha256OfFile(join(options.cwd, 'small'))).toBe(sha256(generatedBytes(0, 1 << 20)));
    });

    it('says so when a native back end is asked for', () =>
      start([...cli, 'serve', '--listen', '127.0.0.1:0', '--backend', 'kernel'], options).failsWith(
        /cannot load koffi/,
      ));
  });
});
