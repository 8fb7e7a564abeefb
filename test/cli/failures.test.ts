import { realpathSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import manifest from '../../package.json' with { type: 'json' };
import { makeServerCertificate, writeCertificate } from '../support/certificates.ts';
import { ringstack, RINGSTACK, scratchFolder, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const cwd = scratchFolder();
writeCertificate(cwd, await makeServerCertificate(), 'one');
writeCertificate(cwd, await makeServerCertificate(), 'two');

describe('the command line', () => {
  it('gives its version, and lists its commands', async () => {
    expect((await ringstack(['--version']).succeeds()).stdout).toBe(`${manifest.version}\n`);
    expect((await ringstack(['--help']).succeeds()).stdout).toMatch(/serve[^]+get[^]+doctor[^]+bench/);
  });

  // Each of these ends before it opens a socket.
  it.each([
    ['sevre', /unknown command 'sevre'.*serve/],
    ['get', /missing required argument 'url'/],
    ['get localhost', /starts with https:/],
    ['get https://me:secret@localhost', /credentials with --header/],
    ['get https://localhost --repeat 0', /--repeat.*whole number/],
    ['get https://localhost --backend dpdk', /kernel, xdp, dgram/],
    ['get https://localhost --ring-scale 3', /--ring-scale.*power of two/],
    ['get https://localhost --connect-timeout soon', /number of seconds/],
    ['get https://localhost -H broken', /name: value/],
    ['get https://localhost -o out --discard', /cannot be used with/],
    ['get https://localhost --insecure --cacert one.pem', /cannot be used with/],
    ['get https://localhost --json -o -', /--json needs standard output/],
    ['get https://localhost --cacert absent.pem', /cannot read --cacert absent.pem: no such file/],
    ['get https://localhost --cacert one.key', /no certificate/],
    ['get https://localhost -o absent/out', /cannot write absent\/out: no such file/],
    ['get https://localhost --pcap out.pcap', /needs the xdp back end/],
    ['serve absent', /cannot serve absent: no such folder/],
    ['serve one.pem', /not a folder/],
    ['serve --listen 4433', /IP:PORT/],
    ['serve --listen 127.0.0.1:65536', /port from 0 to 65535/],
    ['serve --key one.key', /--key needs --cert/],
    ['serve --cert one.pem', /no private key/],
    ['serve --cert one.pem --key two.key', /key does not match/],
  ])('refuses `%s` in one line', (line, pattern) => ringstack(line.split(' '), { cwd }).failsWith(pattern));

  it.each([
    ['get http:// -X PUT -X POST', '--request'],
    ['serve absent --rules a --rules b', '--rules'],
    ['serve absent --groups P-256,X25519 --groups P-256', '--groups'],
    ['bench --list --size 1M --size 2M', '--size'],
    ['serve absent --rule a --rule b --retry --retry --listen a:1 --listen a:1', undefined],
    ['get http:// -d a --data-raw b -d c -H a:b -H a:c -o a -o b', undefined],
  ])('warns if a repeated flag loses a value: `%s`', async (line, flag) => {
    const { stderr } = await ringstack(line.split(' '), { cwd }).exited;
    expect(stderr.match(/\S+(?= is given more than once)/g)).toEqual(flag ? [flag] : null);
  });

  it.each(['bench --list', '--version', 'get --help'])('fails if it cannot print the result of %s', (line) =>
    start(['sh', '-c', `"$@" ${line} >/dev/full`, 'sh', ...RINGSTACK]).failsWith(/no space left/),
  );

  it('refuses two uploads of standard input, however they are spelt', () =>
    ringstack('get https://127.0.0.1:1/a https://127.0.0.1:1/b -T - -T .'.split(' ')).failsWith(
      /only one can/,
    ));

  it('keeps line breaks and terminal escapes out of that line', () =>
    ringstack(['serve', 'a\nb\x1b[2J']).failsWith('cannot serve a b\ufffd[2J:'));
});

describeWith({ root: true, programs: ['ip', 'setpriv', 'ldconfig'] }, 'xdp fails in one line', () => {
  const lab = new Lab();
  let hosts;
  beforeAll(() => void (hosts = lab.pair()));
  afterAll(() => lab.close());

  describe.each(['serve', 'get'])('in %s', (name) => {
    function run(prefix, ...flags) {
      const address = `${hosts.server.address}:4433`;
      const [host, ...args] =
        name === 'serve' ? [hosts.server, '--listen', address] : [hosts.client, `https://${address}/`];
      return start([...prefix, ...RINGSTACK, name, ...args, '--backend', 'xdp', ...flags], { host });
    }

    it('for a missing interface', () => run([], '--iface', 'absent0').failsWith(/no interface.*absent0/));

    it('without permission', () =>
      run(['setpriv', '--bounding-set=-all', '--inh-caps=-all']).failsWith(/CAP_(NET_RAW|NET_ADMIN|BPF)/));

    it('without libxdp', () => {
      const [, library] = /libxdp\.so\.1 .*=> (.*)/.exec(lab.run(hosts.server, 'ldconfig', '-p'));
      // `ip netns exec` gives the command mounts of its own, so nobody else loses the library.
      const hide = ['sh', '-c', 'mount --bind /dev/null "$0" && exec "$@"', realpathSync(library)];
      return run(hide).failsWith(/cannot load libxdp.*apt-get install libxdp1/);
    });

    it('for zero-copy on a device that has none', () => run([], '--xdp-mode', 'zc').failsWith(/zero-copy/));
  });

  it('when nobody listens', () => {
    const args = ['get', `https://${hosts.server.address}:4433/`, '--backend', 'xdp'];
    return ringstack(args, { host: hosts.client }).failsWith(/ECONNREFUSED/);
  });
});
