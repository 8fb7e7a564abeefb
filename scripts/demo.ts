/** Downloads a file over AF_XDP between two network namespaces and checks it: npm run demo -- [--mib N] */
import { type ChildProcess, spawn, type SpawnOptions } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { createReadStream, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { program } from 'commander';
import { type Host, Lab } from '../bench/lab/lab.ts';
import { integer } from '../src/cli/flags/arguments.ts';
import type { QuicTransport, Report, Run } from '../src/cli/report.ts';
import { toError } from '../src/common/errors.ts';

interface Network {
  readonly server?: Host;
  readonly client?: Host;
  readonly flags: string[];
}

const folder = mkdtempSync(join(tmpdir(), 'ringstack-demo-'));
const lab = new Lab();
const children: ChildProcess[] = [];

function cleanUp(): void {
  for (const child of children) child.kill('SIGKILL');
  lab.close();
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
}

function makeNetwork(): Network {
  if (process.getuid?.() !== 0) {
    const backend = process.platform === 'linux' ? 'kernel' : 'dgram';
    console.log(`AF_XDP and namespaces need root, so this runs on loopback with the ${backend} back end.`);
    console.log('For the real thing: sudo npm run demo');
    return { flags: ['--backend', backend] };
  }
  const { server, client } = lab.pair();
  console.log(`Made namespaces ${server.namespace} and ${client.namespace}, joined by a veth pair.`);
  return { server, client, flags: ['--backend', 'xdp'] };
}

/** Runs `ringstack`, and resolves to its output once that matches `complete`. */
function ringstack(host: Host | undefined, args: string[], complete: RegExp): Promise<RegExpExecArray> {
  console.log(`\n$ ringstack ${args.join(' ')}`);
  const command = [process.execPath, join(process.cwd(), 'dist/cli.js'), ...args];
  // The server's certificate goes into our folder, which is removed however the server ends.
  const env = { ...process.env, TMPDIR: folder };
  const options: SpawnOptions = { cwd: folder, env, stdio: ['ignore', 'pipe', 'inherit'] };
  const child = host ? lab.spawn(host, command, options) : spawn(command[0], command.slice(1), options);
  children.push(child);

  return new Promise((resolve, reject) => {
    let output = '';
    child.stdout?.setEncoding('utf8').on('data', (text: string) => {
      const match = complete.exec((output += text));
      if (match) resolve(match);
    });
    child.on('error', reject);
    child.on('close', () => reject(new Error(`ringstack ${args[0]} failed.`)));
  });
}

function* randomMebibytes(count: number): Generator<Buffer> {
  for (let made = 0; made < count; made++) yield randomBytes(1 << 20);
}

async function sha256(file: string): Promise<string> {
  const hash = createHash('sha256');
  await pipeline(createReadStream(join(folder, file)), hash);
  return hash.digest('hex');
}

async function demo(mebibytes: number): Promise<void> {
  const { server, client, flags } = makeNetwork();
  console.log(`Writing ${mebibytes} MiB of random bytes.`);
  mkdirSync(join(folder, 'www'));
  await writeFile(join(folder, 'www/random.bin'), randomMebibytes(mebibytes));

  const listen = `${server?.address ?? '127.0.0.1'}:0`;
  const [ready, url, certificate] = await ringstack(
    server,
    ['serve', 'www', '--listen', listen, ...flags],
    /listening on (\S+).*\n[^]*--cacert '?([^'\n]+?)'? https.*\n/,
  );
  console.log(ready.split('\n')[0]);

  const [json] = await ringstack(
    client,
    ['get', `${url}/random.bin`, '-o', 'copy.bin', '--cacert', certificate, '--json', ...flags],
    /^\{[^]*\}\n$/,
  );
  const run = (JSON.parse(json) as Report).runs[0] as Run & QuicTransport;
  const [sent, received] = await Promise.all([sha256('www/random.bin'), sha256('copy.bin')]);
  console.log(`\nsent      sha256 ${sent}\nreceived  sha256 ${received}`);
  if (sent !== received) throw new Error('the copy differs from the original.');
  console.log(
    `The file arrived intact. Goodput: ${run.goodputMbps.toFixed(0)} Mbit/s, from disk to disk` +
      ` (${run.backend} back end, ${run.mode} mode, ${run.crypto} crypto).`,
  );
}

process.on('exit', cleanUp);
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
  process.on(signal, () => {
    console.log('\nInterrupted; cleaning up.');
    process.exit(128 + constants.signals[signal]);
  });
}

program
  .name('npm run demo --')
  .option('--mib <n>', 'the size of the file', integer(1, 1 << 20), 512)
  .parse();
try {
  await demo(program.opts<{ mib: number }>().mib);
  process.exit(0);
} catch (error) {
  console.error(`demo: ${toError(error).message}`);
  process.exit(1);
}
