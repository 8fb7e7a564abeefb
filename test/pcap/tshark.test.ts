import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as pcap from '../../src/pcap/index.ts';
import { scratchFolder } from '../support/programs.ts';
import { describeWith, describeWithCorpus } from '../support/requirements.ts';
import { LAYOUTS, VARIED } from './samples.ts';

const NEEDS = { programs: ['tshark', 'editcap', 'mergecap'] };
const folder = scratchFolder();
const run = (program, ...args) => execFileSync(program, args, { stdio: 'pipe', encoding: 'utf8' });
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const recordsIn = (path) => [...pcap.parse(readFileSync(path))];

function save(name, bytes) {
  writeFileSync(join(folder, name), bytes);
  return join(folder, name);
}

/** tshark is slow to start, so many files go through it as one. */
function merge(paths) {
  run('mergecap', '-a', '-w', join(folder, 'merged'), ...paths);
  return join(folder, 'merged');
}

function theirs(path) {
  const fields = ['frame.time_epoch', 'frame.cap_len', 'frame.len', 'ip.src', 'ipv6.plen'];
  const args = ['-n', '-T', 'fields', '-E', 'occurrence=f', ...fields.flatMap((field) => ['-e', field])];
  const lines = run('tshark', '-r', path, ...args).split('\n');
  return lines.slice(0, -1).map((line) => line.split('\t'));
}

function ours(record) {
  const { time, data, originalLength } = record;
  const ip = pcap.ipPacket(record);
  return [
    time?.toString().replace(/\d{9}$/, '.$&') ?? '',
    String(data.length),
    String(originalLength),
    ip?.version === 4 ? ipv4.formatAddress(ipv4.sourceAddress(ip.bytes, 0)) : '',
    ip?.version === 6 ? String(Buffer.from(ip.bytes).readUInt16BE(4)) : '',
  ];
}

describeWith(NEEDS, 'tshark', () => {
  const time = 1_700_000_000_123_456_789n;
  const v4 = ipv4.build({ source: '192.0.2.1', destination: '192.0.2.2', protocol: 253, payload: hex('01') });
  const v6 = hex(`60000000 0001 3b 40 ${'fd'.repeat(32)} 00`);
  const macs = '020000000001 020000000002';

  it('agrees on sections, interfaces, time scales and each kind of packet block', () => {
    const path = save('varied', Buffer.concat(VARIED));
    const start = (row) => row.slice(0, 3);
    expect(recordsIn(path).map(ours).map(start)).toEqual(theirs(path).map(start));
  });

  it('reads every layout that we write', () => {
    const records = [
      { time, data: v4, originalLength: 99 },
      { time, data: v6 },
    ];
    const paths = LAYOUTS.map((layout, index) =>
      save(`layout${index}`, pcap.build(records, { ...layout, linkType: pcap.LINK_RAW })),
    );
    const empty = ['pcap', 'pcapng'].map((format) => save(format, pcap.build([], { format })));
    expect(theirs(merge([...paths, ...empty]))).toEqual(
      LAYOUTS.flatMap(({ timeScale }) => {
        const shown = `1700000000.123456${timeScale === 'nanoseconds' ? '789' : '000'}`;
        return [
          [shown, '21', '99', '192.0.2.1', ''],
          [shown, '41', '41', '', '1'],
        ];
      }),
    );
  });

  it('finds the same IP packets on every link', async () => {
    const links = [
      [pcap.LINK_ETHERNET, `${macs} 0800`, v4],
      [pcap.LINK_ETHERNET, `${macs} 88a8 0001 8100 0002 86dd`, v6],
      [pcap.LINK_RAW, '', v6],
      [pcap.LINK_IPV4, '', v4],
      [pcap.LINK_IPV6, '', v6],
      [pcap.LINK_NULL, '02000000', v4],
      [pcap.LINK_NULL, '0000001e', v6],
      [pcap.LINK_LOOP, '00000002', v4],
      [pcap.LINK_LINUX_SLL, '0000 0001 0006 0200000000010000 8100 0005 0800', v4],
      [pcap.LINK_LINUX_SLL2, '86dd 0000 00000002 0001 00 06 0200000000010000', v6],
      [pcap.LINK_ETHERNET, `${macs} 88b5`, v4],
      [pcap.LINK_ETHERNET, `${macs} 8100`, hex('')],
    ];
    const records = links.map(([linkType, header, ip]) => ({
      time,
      linkType,
      data: Buffer.concat([hex(header), ip]),
    }));
    const path = join(folder, 'links.pcapng');
    await pcap.write(path, records);
    expect(recordsIn(path).filter(pcap.ipPacket)).toHaveLength(10);
    expect(recordsIn(path).map(ours)).toEqual(theirs(path));
  });
});

describeWithCorpus('the public captures', (corpus) =>
  describeWith(NEEDS, 'beside tshark', () => {
    const names = readdirSync(join(corpus, 'pcap')).filter((name) => name.endsWith('.pcap'));
    const paths = names.map((name) => join(corpus, 'pcap', name));

    it('give the same packets, times and IP headers, also as pcapng by editcap and as we write them', () => {
      const expected = theirs(merge(paths));
      const records = paths.flatMap(recordsIn);
      expect(expected).toHaveLength(257);
      expect(records.map(ours)).toEqual(expected);
      for (const path of paths) {
        run('editcap', '-F', 'pcapng', path, join(folder, 'edited'));
        expect(recordsIn(join(folder, 'edited')), path).toEqual(recordsIn(path));
      }
      expect(theirs(save('rewritten', pcap.build(records, { format: 'pcapng' })))).toEqual(expected);
    }, 60_000);

    it('are the same in the modified pcap format', () => {
      const path = join(corpus, 'pcap/tftp.pcap');
      run('editcap', '-F', 'modpcap', path, join(folder, 'modified'));
      expect(recordsIn(join(folder, 'modified'))).toEqual(recordsIn(path));
    });
  }),
);
