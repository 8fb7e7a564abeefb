import { expect, it, onTestFinished } from 'vitest';
import { start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { gtlsclient, gtlsserver } from './peers.ts';
import { useSite } from './site.ts';

describeWith({ root: true, programs: ['ip', 'nft', 'gtlsclient', 'gtlsserver'] }, 'ECN with ngtcp2', () => {
  const site = useSite({ file: 2_000_003 });
  const nft = (host, command) => start(['nft', command], { host }).succeeds();

  /** ngtcp2's host counts our ECT(0) packets, and turns every 50th of its own into CE. */
  async function watch(host) {
    await nft(
      host,
      `table ip marks {
        chain in { type filter hook input priority 0; ip ecn ect0 counter; }
        chain out { type filter hook output priority 0; ip ecn ect0 numgen inc mod 50 == 5 ip ecn set ce; }
      }`,
    );
    onTestFinished(() => nft(host, 'delete table ip marks'));
    return async () => Number(/packets (\d+)/.exec((await nft(host, 'list table ip marks')).stdout)[1]);
  }

  /** The last counts that ngtcp2 read in an ACK of ours. */
  function lastCounts(log) {
    const [, ect0, ce] = [...log.matchAll(/frm rx \d+ 1RTT ACK\S+ ect0=(\d+) ect1=0 ce=(\d+)/g)].at(-1);
    return { ect0: Number(ect0), ce: Number(ce) };
  }

  it.each(['xdp', 'kernel'])('our server on %s keeps marking, and passes its validation', async (backend) => {
    const marked = await watch(site.client);
    const server = await site.serve(['--backend', backend]);
    const log = await gtlsclient(site.client, `${server.url}/file`);
    expect(log).toContain('path is ECN capable');
    expect(lastCounts(log).ect0).toBeGreaterThan(0);
    expect(log.match(/Received packet: .* ecn=0x2/g).length).toBeGreaterThan(1000);
    expect(await marked()).toBeGreaterThan(20);
  });

  it.each(['xdp', 'kernel'])('our client on %s reports its marks, and marks too', async (backend) => {
    const marked = await watch(site.server);
    const server = await gtlsserver(site.server, site.www, site.certificate);
    expect((await site.get(`${server.url}/file`, ['--backend', backend])).hash).toBe(site.hashes.file);
    await server.prints(/CONNECTION_CLOSE/, 'stderr');
    expect(server.stderr).toContain('path is ECN capable');
    expect(server.stderr).not.toContain('path is not ECN capable');
    expect(lastCounts(server.stderr).ect0).toBeGreaterThan(500);
    expect(lastCounts(server.stderr).ce).toBeGreaterThan(0);
    expect(await marked()).toBeGreaterThan(0);
  });
});
