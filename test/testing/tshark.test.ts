/** tshark judges a sample of what the generators make. */
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import * as pcap from '../../src/pcap/index.ts';
import { arbitraries } from '../../src/testing/index.ts';
import { scratchFolder } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const folder = scratchFolder();
const STATUSES = ['ip', 'udp', 'tcp', 'icmp', 'icmpv6'].map((name) => `${name}.checksum.status`);
const [BAD, GOOD] = ['0', '1'];
const ERROR = String(0x800000);

/** Without `-d`, it would take random payloads for the protocols of their ports. */
function judge(frames) {
  const path = join(folder, 'sample.pcap');
  writeFileSync(path, pcap.build(frames.map((data) => ({ data }))));
  const fields = ['_ws.expert.severity', '_ws.expert.message', 'arp.hw.size', 'ip.version', ...STATUSES];
  const args = [
    ...[
      '-n',
      '-r',
      path,
      '-d',
      'udp.port==1-65535,data',
      '-d',
      'tcp.port==1-65535,data',
      '-T',
      'fields',
      '-o',
      'tcp.analyze_sequence_numbers:false',
    ],
    ...['ip', 'udp', 'tcp'].flatMap((name) => ['-o', `${name}.check_checksum:true`]),
    ...fields.flatMap((field) => ['-e', field]),
  ];
  const lines = execFileSync('tshark', args, { encoding: 'utf8', stdio: 'pipe' }).split('\n').slice(0, -1);
  expect(lines).toHaveLength(frames.length);
  return lines.map((line) =>
    Object.fromEntries(line.split('\t').map((value, index) => [fields[index], value])),
  );
}

const hasError = (row) => row['_ws.expert.severity'].split(',').includes(ERROR);
const says = (pattern) => (row) => pattern.test(row['_ws.expert.message']);
const SIGNS = {
  truncated: (row) => hasError(row) || says(/exceeds/)(row),
  arpAddressLength: (row) => row['arp.hw.size'] !== '6',
  // tshark reads an IPv4 packet that claims to be of version 6 as IPv6.
  ipVersion: (row) => says(/version/i)(row) || row['ip.checksum.status'] === '',
  ipLength: says(/length exceeds/i),
  ipv4HeaderLength: says(/header length/i),
  ipv4Checksum: (row) => row['ip.checksum.status'] === BAD,
  udpLength: says(/Bad length value/),
  udpChecksum: (row) => row['udp.checksum.status'] === BAD,
  tcpHeaderLength: says(/header length/i),
  tcpChecksum: (row) => row['tcp.checksum.status'] === BAD,
  icmpChecksum: (row) => row['icmp.checksum.status'] + row['icmpv6.checksum.status'] === BAD,
};

describeWith({ programs: ['tshark'] }, 'tshark', () => {
  it('finds no error in valid frames, and every checksum good', () => {
    const rows = judge(fc.sample(arbitraries.frame(), 500));
    expect(rows.filter(hasError)).toEqual([]);
    const verdicts = rows.map((row) => row['arp.hw.size'] + STATUSES.map((name) => row[name]).join(''));
    expect(new Set(verdicts)).toEqual(new Set(['6', GOOD, GOOD + GOOD]));
  });

  it('finds the damage that is named', () => {
    const sample = fc.sample(arbitraries.damagedFrame(), 400);
    expect(new Set(sample.map(({ damage }) => damage))).toEqual(new Set(Object.keys(SIGNS)));
    const rows = judge(sample.map(({ frame }) => frame)).map((row, index) => ({
      ...row,
      damage: sample[index].damage,
    }));
    expect(rows.filter((row) => !SIGNS[row.damage](row))).toEqual([]);
  });
});
