/** HTTP/3 over IPv6 on the xdp back end, against ngtcp2. */
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { describeOnIpv6Veth } from '../socket/network.ts';
import {
  makeCertificate,
  ready,
  ringstack,
  scratchFolder,
  sha256OfFile,
  writeRandomFile,
} from '../support/programs.ts';
import { gtlsclient, gtlsserver } from './peers.ts';

describeOnIpv6Veth(
  'xdp and ngtcp2 over IPv6',
  (network) => {
    const folder = scratchFolder();
    const www = join(folder, 'www');
    const copy = join(folder, 'random');
    let certificate, hash;
    beforeAll(() => {
      certificate = makeCertificate(folder, 'server', 'IP:fd77::1,IP:fd77::2');
      mkdirSync(www);
      hash = writeRandomFile(join(www, 'random'), 2_000_003);
    });

    /** What the kernel's UDP has received and sent, in both families. */
    function datagrams(host) {
      const text = network.lab.run(host, 'cat', '/proc/net/snmp', '/proc/net/snmp6');
      const patterns = [
        /^Udp: (\d+)/m,
        /^Udp: (?:\d+ ){3}(\d+)/m,
        /^Udp6InDatagrams\s+(\d+)/m,
        /^Udp6OutDatagrams\s+(\d+)/m,
      ];
      return patterns.reduce((total, pattern) => total + Number(pattern.exec(text)[1]), 0);
    }

    async function expectBypass(download) {
      const before = datagrams(network.farHost);
      await download();
      expect(await sha256OfFile(copy)).toBe(hash);
      expect(datagrams(network.nearHost)).toBe(0);
      expect(datagrams(network.farHost)).toBeGreaterThan(before + 10);
      writeRandomFile(copy, 1);
    }

    it.each([
      ['[fd77::1]', ['[fd77::1]']],
      ['[::]', ['[fd77::1]', '10.77.0.1']],
    ])("serves on %s past the kernel's UDP", async (listen, hosts) => {
      const args = ['serve', www, '--listen', `${listen}:4433`, '--backend', 'xdp', ...certificate.flags];
      const server = await ready(ringstack(args, { host: network.nearHost }));
      for (const host of hosts)
        await expectBypass(() =>
          gtlsclient(network.farHost, `https://${host}:4433/random`, ['--quiet', `--download=${folder}`]),
        );
      server.child.kill();
      await server.exited;
    });

    it("gets past the kernel's UDP", async () => {
      const { port } = await gtlsserver({ ...network.farHost, address: network.far }, www, certificate, [
        '--quiet',
      ]);
      const args = [
        'get',
        `https://[fd77::2]:${port}/random`,
        '-o',
        copy,
        '--backend',
        'xdp',
        '--cacert',
        certificate.cert,
      ];
      await expectBypass(() => ringstack(args, { host: network.nearHost }).succeeds());
    });
  },
  { programs: ['gtlsclient', 'gtlsserver', 'openssl'] },
);
