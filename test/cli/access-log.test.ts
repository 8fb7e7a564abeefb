import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { accessLine } from '../../src/cli/serve/logs.ts';
import { fetch } from '../../src/http/index.ts';
import { ringstack, scratchFolder, serve } from '../support/programs.ts';
import '../support/seed.ts';

const folder = scratchFolder();
const FIELD = String.raw`"(?:[ !#-[\]-~]|\\x[0-9a-f]{2})*"`;
const LINE = new RegExp(
  String.raw`^127\.0\.0\.1 - - \[\d\d/\w{3}/\d{4}(:\d\d){3} \+0000\] ${FIELD} \d{3} \d+ ${FIELD} ${FIELD}\n$`,
);
const ask = async ({ port }, path, init) =>
  (await fetch(`https://127.0.0.1:${port}${path}`, { insecure: true, ...init })).text();

it("keeps any text of a client's within its field and its line", () => {
  const byte = fc.nat(255).map((code) => String.fromCharCode(code));
  const text = fc
    .tuple(fc.string({ unit: byte }), fc.constantFrom(1, 999))
    .map(([part, times]) => part.repeat(times));
  fc.assert(
    fc.property(text, text, text, (method, path, agent) => {
      const entry = { remote: { address: '127.0.0.1' }, protocol: 'h3', method, path, status: 0, bytes: 0 };
      const line = accessLine({ ...entry, headers: { referer: agent, 'user-agent': agent } }, new Date());
      expect(line).toMatch(LINE);
      expect(line.length).toBeLessThan(4096);
    }),
  );
});

it('serve --access-log prints a line a request, and the limits are flags', async () => {
  const server = await serve([
    '--access-log',
    '--max-body-size',
    '1K',
    '--headers-timeout',
    '30',
    '--body-timeout',
    '0',
    '--send-timeout',
    '30',
  ]);
  await ask(server, '/file-1K', { headers: { 'user-agent': 'a" 200\t\x85' } });
  await ask(server, '/file-1K', {
    method: 'POST',
    body: 'x'.repeat(1025),
    headers: { 'content-length': '1025' },
  });
  await server.prints(/"GET \/file-1K HTTP\/3.0" 200 1024 "-" "a\\x22 200\\x09\\x85"\n/);
  await server.prints(/"POST \/file-1K HTTP\/3.0" 413 /);
});

it('serve --access-log FILE appends, and names a file that it cannot open', async () => {
  const file = join(folder, 'access.log');
  writeFileSync(file, 'earlier\n');
  await ask(await serve(['--access-log', file]), '/missing');
  await expect.poll(() => readFileSync(file, 'utf8')).toMatch(/^earlier\n.*"GET \/missing .* 404 .*\n$/);
  await ringstack(['serve', '--access-log', folder]).prints(/cannot open --access-log/, 'stderr');
});
