import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import { loadFirewall } from '../../src/cli/serve/firewall.ts';
import { bitRate } from '../../src/cli/flags/limits.ts';
import { finalStats, ringstack, scratchFolder, serve } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const folder = scratchFolder();
const rules = join(folder, 'rules.txt');

describe('--rules', () => {
  const text = '# Büro\r\nallow udp to port 443\r\ndrop\r\n';
  const utf16 = (text) => Buffer.from(text, 'utf16le');

  it.each([
    ['UTF-8 with a BOM', Buffer.from(`\ufeff${text}`)],
    ['Latin-1', Buffer.from(text, 'latin1')],
    ['UTF-16LE', utf16(text)],
    ['UTF-16LE with a BOM', utf16(`\ufeff${text}`)],
    ['UTF-16BE', utf16(text).swap16()],
    ['UTF-16BE with a BOM', utf16(`\ufeff${text}`).swap16()],
  ])('reads %s, after the inline rules', (_, bytes) => {
    writeFileSync(rules, bytes);
    const listed = loadFirewall({ rules, rule: ['drop icmp'] }).counters();
    expect(listed.map(({ rule }) => rule)).toEqual(['drop icmp', 'allow udp to port 443', 'drop']);
  });

  it.each([
    ['allow\npermit', `--rules ${rules}, line 2: expected allow or drop, not 'permit'.`],
    ['# drop\n', `--rules ${rules} holds no rule.`],
  ])('refuses %j', (content, message) => {
    writeFileSync(rules, content);
    expect(() => loadFirewall({ rules })).toThrow(message);
  });
});

describe('--rate', () => {
  it.each([
    ['64000', 64e3],
    ['500kbit', 500e3],
    ['100M', 100e6],
    ['100 Mbit/s', 100e6],
    ['2.5gbit', 2.5e9],
  ])('reads %s', (text, rate) => expect(bitRate(text)).toBe(rate));

  it.each(['', '100', '100mbps', '10MB', '1,5mbit', '-1mbit'])('refuses %j', (text) => {
    expect(() => bitRate(text)).toThrow('Expected bits a second');
  });
});

describe('serve', () => {
  it.each([
    [['--rule', 'drop'], /firewall needs the xdp back end/],
    [['--rate', '1mbit'], /qdisc needs the xdp back end/],
    [['--rule', ''], /--rule '' holds no rule/],
    [['--rules', 'absent'], /cannot read --rules absent: no such file/],
    [['--firewall-in', 'stack'], /--firewall-in needs --rule or --rules/],
  ])('refuses %j in one line', (flags, pattern) => ringstack(['serve', ...flags]).failsWith(pattern));
});

describeWith({ root: true, programs: ['ip'] }, 'serve over xdp', () => {
  const lab = new Lab();
  let hosts;
  beforeAll(() => void (hosts = lab.pair()));
  afterAll(() => lab.close());

  const serveXdp = (...flags) => serve(['--backend', 'xdp', ...flags], { host: hosts.server });
  const get = (server, file, ...flags) =>
    ringstack(['get', `${server.url}/${file}`, '--insecure', '--json', ...flags], { host: hosts.client });

  it('reads its rules again on SIGHUP, keeps them when the file is bad, and prints counters', async () => {
    writeFileSync(rules, `drop from ${hosts.client.address}`);
    const server = await serveXdp('--rule', 'allow icmp', '--rules', rules);
    await server.prints(/^filtering by 2 rules$/m);

    for (const [spoil, message] of [
      [() => writeFileSync(rules, 'allow\nallow from here'), /keeping the old rules: .*line 2: /],
      [() => writeFileSync(rules, ''), /keeping the old rules: .*holds no rule/],
      [() => rmSync(rules), /keeping the old rules: cannot read/],
    ]) {
      spoil();
      server.child.kill('SIGHUP');
      await server.prints(message, 'stderr');
    }
    await get(server, 'file-1K', '--connect-timeout', '0.3').failsWith(/did not answer/);
    server.child.kill('SIGUSR2');
    await server.prints(
      /^ +packets +bytes +rule\n +0 +0 +allow icmp\n +[1-9]\d* +\d{4,} +drop from 10\.77\.0\.2$/m,
    );

    writeFileSync(rules, 'allow udp\ndrop');
    server.child.kill('SIGHUP');
    await server.prints(/^reloaded: filtering by 3 rules$/m);
    await get(server, 'file-1K').succeeds();
    expect((await server.stop()).code).toBe(0);
  });

  it('keeps a download under --rate, and puts the counters in --stats', async () => {
    const server = await serveXdp('--rate', '40mbit', '--rule', 'allow', '--firewall-in', 'stack', '--stats');
    const { runs } = JSON.parse((await get(server, 'file-2M').succeeds()).stdout);
    expect(runs[0].bytes).toBe(2 << 20);
    expect(runs[0].goodputMbps).toBeLessThan(40);
    const { firewall, socket } = await finalStats(server);
    expect(firewall).toEqual([
      { rule: 'allow', packets: socket.datagramsReceived, bytes: expect.any(Number) },
    ]);
    expect(socket.counters.qdiscLimit).toBe(1024);
  });
});
