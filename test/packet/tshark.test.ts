import { execFileSync } from 'node:child_process';
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { build } from '../../src/packet/index.ts';
import * as pcap from '../../src/pcap/index.ts';
import { lendBuiltPackage } from '../package/checkout.ts';
import { scratchFolder, start } from '../support/programs.ts';
import { describeWith, describeWithCorpus } from '../support/requirements.ts';
import { compare, cutTo, SETTINGS, tsharkFields } from './compare.ts';
import { ETH, SAMPLES, TCP, UDP, V4, V6 } from './samples.ts';

const folder = scratchFolder();
lendBuiltPackage(folder);
copyFileSync('examples/flows.ts', join(folder, 'flows.mts'));

function save(records) {
  const path = join(folder, 'capture.pcapng');
  writeFileSync(path, pcap.build(records, { format: 'pcapng' }));
  return path;
}

function expectAgreement(records) {
  const rows = tsharkFields(save(records));
  expect(
    records.flatMap((record, at) => compare(record, rows[at]).differences.map((each) => `${at}: ${each}`)),
  ).toEqual([]);
}

/** The packets in each direction, which tshark may spread over several conversations. */
function conversations(path) {
  const args = ['-n', '-q', '-r', path, ...SETTINGS, '-z', 'conv,udp', '-z', 'conv,tcp'];
  const counts = {};
  let protocol;
  for (const line of execFileSync('tshark', args, { stdio: 'pipe', encoding: 'utf8' }).split('\n')) {
    protocol = /^(UDP|TCP) Conv/.exec(line)?.[1].toLowerCase() ?? protocol;
    const [, a, aPort, b, bPort, back, forth] =
      /^(\S+):(\d+) +<-> (\S+):(\d+) +(\d+) \S+ \w+ +(\d+)/.exec(line) ?? [];
    const add = (name, packets) => packets > 0 && (counts[name] = (counts[name] ?? 0) + Number(packets));
    add(`${protocol} ${a} ${aPort} > ${b} ${bPort}`, forth);
    add(`${protocol} ${b} ${bPort} > ${a} ${aPort}`, back);
  }
  return counts;
}

async function expectSameFlows(records) {
  const path = save(records);
  const command = [
    process.execPath,
    '--import',
    createRequire(import.meta.url).resolve('tsx'),
    'flows.mts',
    path,
  ];
  const { stdout } = await start(command, { cwd: folder }).succeeds();
  const flows = [...stdout.matchAll(/^(.* > .*): (\d+) packets/gm)].map(([, name, packets]) => [
    name,
    Number(packets),
  ]);
  expect(flows.length).toBeGreaterThan(3);
  expect(Object.fromEntries(flows)).toEqual(conversations(path));
  return stdout;
}

describeWith({ programs: ['tshark'] }, 'tshark', () => {
  it('agrees on every field of every kind of packet', () =>
    expectAgreement(SAMPLES.map(({ record }) => record)));

  it('has the flows that the example lists', async () => {
    const frames = [V4, V6, { ...V4, source: V4.destination, destination: V4.source }].flatMap((ip) =>
      [UDP, { ...TCP, options: undefined }, UDP].map((each) => build([ETH, ip, each])),
    );
    const stdout = await expectSameFlows(
      frames.map((data) => cutTo(96)({ data, originalLength: data.length })),
    );
    expect(stdout).toContain(
      `udp 192.0.2.1 50000 > 192.0.2.2 50001: 2 packets, ${2 * frames[0].length} bytes`,
    );
  });

  describeWithCorpus('on public captures, whole and cut to 96 bytes', (corpus) => {
    const names = readdirSync(join(corpus, 'pcap')).filter((name) => name.endsWith('.pcap'));
    const whole = names.flatMap((name) => [...pcap.parse(readFileSync(join(corpus, 'pcap', name)))]);
    const records = [...whole, ...whole.map(cutTo(96))];
    it('agrees on every field', () => expectAgreement(records));
    it('has the same flows', () => expectSameFlows(records));
  });
});
