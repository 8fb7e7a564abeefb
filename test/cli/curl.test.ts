import { existsSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, it } from 'vitest';
import { serve, staticFiles } from '../../src/http/index.ts';
import { makeServerCertificate, writeCertificate } from '../support/certificates.ts';
import { RINGSTACK, scratchFolder, sha256, start, writeRandomFile } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const scratch = scratchFolder();
const certificate = await makeServerCertificate(['127.0.0.1', 'a.test', 'b.test']);
const { ca } = writeCertificate(scratch, certificate);
const TEXT = 'one\r\ntwo é\n';
writeFileSync(join(scratch, 'a b#.txt'), TEXT);
writeFileSync(join(scratch, 'digits'), '0123456789');
writeRandomFile(join(scratch, 'large'), 3 << 20);
const files = staticFiles(scratch);

function answer(stream, status, headers, text = '') {
  stream.respond(status, { 'content-length': Buffer.byteLength(text), ...headers });
  stream.write(Buffer.from(text));
  stream.end();
}

function onRequest(stream) {
  const { method, path, authority, headers } = stream;
  const [, route, rest] = /^\/([^/]*)\/?(.*)/.exec(path);
  if (route === 'digits') return files(stream);
  if (route === 'stall') {
    stream.respond(200, { 'content-length': 10 });
    return void stream.write(Buffer.from('0123'));
  }
  const chunks = [];
  stream.onData = (bytes, from, to) => chunks.push(Buffer.from(bytes.subarray(from, to)));
  stream.onEnd = () => {
    if (/^3\d\d$/.test(route)) return answer(stream, Number(route), { location: rest || '/echo' });
    if (route === 'whole') return answer(stream, 200, {}, '0123456789');
    if (route === 'shifted') return answer(stream, 206, { 'content-range': 'bytes 2-9/10' }, '23456789');
    if (route === 'short') return answer(stream, 206, { 'content-range': 'bytes 4-5/10' }, '45');
    if (route === 'hostile') return answer(stream, 200, { a: '\x9b2J', b: '\xc2\x9b2J', c: '\xe2\x82\xac' });
    if (route === '404') return answer(stream, 404, { 'set-cookie': ['a=1', 'b=2'] }, 'missing');
    const { 'content-type': type, 'content-length': length, authorization } = headers;
    const body = sha256(Buffer.concat(chunks));
    answer(stream, 200, {}, JSON.stringify({ method, authority, path, type, length, authorization, body }));
  };
}

const server = await serve({ ...certificate, onRequest, http2: true });
const server6 = await serve({ ...certificate, onRequest, http2: true, hostname: '::1' });
afterAll(() => Promise.all([server, server6].map((each) => each.close({ timeoutMs: 0 }))));
const { port } = server.address;
const port6 = server6.address.port;

const GET = [...RINGSTACK, 'get'];
const CURL = ['curl', '-q', '--noproxy', '*', '--location', '--fail-with-body', '--no-progress-meter'];

/** Runs a shell line in which `"$@"` is the client, `$U` the server, and `$O` a file that holds `held`. */
async function run(client, line, held) {
  const output = join(mkdtempSync(join(scratch, 'run-')), 'out');
  if (held !== undefined) writeFileSync(output, held);
  const script = `cd ${scratch}; U=${server.url}; O=${output}; ${line}`;
  const trust = / -sk/.test(line) ? [] : ['--cacert', ca];
  const { code, stdout, stderr } = await start(['bash', '-c', script, 'bash', ...client, ...trust]).exited;
  return {
    ok: code === 0,
    stdout: stdout.replace(/HTTP\/\d /g, 'HTTP ').replace(/^(date|alt-svc): .*\r\n/gm, ''),
    stderr,
    file: existsSync(output) ? readFileSync(output, 'utf8') : undefined,
  };
}

describeWith({ programs: ['curl'] }, 'ringstack get, beside curl', () => {
  const redirects = '$U/301 $U/302 $U/303 $U/307 $U/308';
  it.each([
    [`"$@" -d a=1 --data @'a b#.txt' --data-raw @x --data-binary @'a b#.txt' ${redirects}`, true],
    [`printf 'a\\nb' | "$@" -skXPATCH -d @- -H 'Content-Type: text/x' ${redirects}`, true],
    [`"$@" -T large $U/301 -T large $U/303 -T large $U/307 --upload-file 'a b#.txt' $U/in/ $U/echo`, true],
    ['cat large | "$@" -T - $U/in/', true],
    ['cat large | "$@" -sT - $U/307', false],
    ['"$@" -si $U/302//whole $U/404', false],
    ['"$@" -sI $U/303//whole $U/404', false],
    ['"$@" -C - -o $O $U/302//digits', true, '0123'],
    ['"$@" --continue-at 7 $U/digits', true],
    ['"$@" -C - -o $O $U/whole', true, '0123456789'],
    ['"$@" -C - -o $O $U/whole', false, '0123'],
    ['"$@" -C - -o $O $U/shifted', false, '0123'],
    [
      `"$@" --resolve A.test:${port}:127.0.0.1 --resolve '*:${port6}:[::1]' -H 'authorization: x' ` +
        `https://a.test:${port}/echo https://a.test:${port}/307/https://b.test:${port6}/echo`,
      true,
    ],
    [`"$@" --resolve a.test:${port6}:127.0.0.1,::1 https://a.test:${port6}/echo`, true],
    ['"$@" -o $O $U/whole -o $O.2 $U/echo? $U/digits; cat $O.2', true],
    ['"$@" -o $O -o $O.2 $U/whole; test ! -e $O.2', true],
    ['"$@" -o $O -o $O.2 $U/whole $U/404 && cat $O.2', false, 'old'],
    ['printf 01 >$O.2; "$@" -C - -o $O -o $O.2 $U/digits $U/digits; cat $O.2', true, '0123'],
    [`"$@" -H 'authorization: Zoë 日本 à' -d 'name=Zoë 日本' -o $O.é $U/echo; cat $O.é`, true],
    [`"$@" --resolve c.test:${port}:127.0.0.1 https://c.test:${port}/echo`, false],
  ])('does the same for case %#', async (line, ok, held = undefined) => {
    const [ours, theirs] = await Promise.all([run(GET, line, held), run(CURL, line, held)]);
    expect({ ...ours, stderr: ours.stderr !== '' }, `${line}\n${ours.stderr}`).toEqual({
      ...theirs,
      stderr: theirs.stderr !== '',
    });
    expect(ours.ok).toBe(ok);
  });
});

it('keeps the bytes of a download that --max-time cut, continues it, and then finds it whole', async () => {
  const line =
    '"$@" -C - -o $O -m 2 $U/stall; cat $O; "$@" -C - -o $O $U/digits && "$@" -C - -o $O $U/digits';
  const result = await run(GET, line);
  expect(result).toMatchObject({ ok: true, stdout: '0123', file: '0123456789' });
  expect(result.stderr).toMatch(/^[^\n]*after 2000 ms \(--max-time\)\n$/);
});

it.each([
  ['"$@" -C - -o $O $U/digits', '0123456789ab', '0123456789ab', /file has 10 bytes/],
  ['"$@" -C - -o $O $U/short', '0123', '012345', /last 4 bytes/],
  ['"$@" -sSC - -o $O $U/404', undefined, undefined, /404/],
  ['"$@" -i -o $O $U/404', 'old', 'old', /404/],
  ['"$@" -iC - -o $O $U/digits', '0123', '0123', /head inside the file/],
  ['mkfifo $O.in; exec 3<>$O.in; "$@" -m 0.5 -T - $U/echo <&3', undefined, undefined, /--max-time/],
  ['"$@" --json $U/whole >/dev/full', undefined, undefined, /cannot write standard output: no space left/],
  ['"$@" -I $U/whole >/dev/full', undefined, undefined, /cannot write standard output: no space left/],
  ['QLOGDIR=/proc/self "$@" -o $O $U/whole', undefined, '0123456789', /cannot write qlog/],
  ['QLOGDIR=/proc/nope "$@" -o $O $U/whole', undefined, undefined, /cannot use QLOGDIR/],
  ['"$@" --session $O -o $O $U/whole', undefined, undefined, /-o .* and --session .* are one file/],
  ['ln -s $O $O.link; "$@" -o $O -o $O.link $U/whole $U/whole', 'old', 'old', /are one file/],
  ['SSLKEYLOGFILE=/dev/full "$@" -o $O $U/whole', undefined, '0123456789', /cannot write SSLKEYLOGFILE/],
  [`"$@" -d $'caf\\xe9' -o $O $U/echo`, 'old', 'old', /"caf\ufffd" is not UTF-8/],
  ['"$@" --session $O $U/whole', '{"version":1}', '{"version":1}', /no "sessions"/],
  [
    '"$@" --session $O $U/whole',
    '{"version":1,"sessions":"a"}',
    '{"version":1,"sessions":"a"}',
    /no "sessions"/,
  ],
  ['"$@" --session $O $U/whole', '{"sessions":{}}', '{"sessions":{}}', /no "version"/],
  ['"$@" --resolve a.test:1:nowhere $U', undefined, undefined, /HOST:PORT:IP/],
])('fails with the cause, and spoils no file: %s', async (line, held, file, message) => {
  expect(await run(GET, line, held)).toEqual({
    ok: false,
    stdout: '',
    file,
    stderr: expect.stringMatching(message),
  });
});

it("keeps a header's control characters off the terminal, and its text whole", async () => {
  expect((await run(GET, '"$@" -I $U/hostile')).stdout).toContain('a: ?2J\r\nb: ?2J\r\nc: €\r\n');
});
