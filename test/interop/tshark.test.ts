import { join } from 'node:path';
import { expect, it } from 'vitest';
import { start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { useSite } from './site.ts';

const SIZE = 300_000;
const SUSPECT = [
  '_ws.malformed',
  '_ws.expert.severity >= error',
  'quic.decryption_failed',
  'quic.remaining_payload',
  'ip.checksum.status != 1',
  'udp.checksum.status != 1',
  'udp && !quic',
];

describeWith({ root: true, programs: ['ip', 'ethtool', 'tshark'] }, 'tshark', () => {
  const site = useSite({ file: SIZE });

  /** The values of `field` in the frames that match `filter`. */
  async function read({ pcap, keys }, filter, field) {
    const settings = [`tls.keylog_file:${keys}`, 'ip.check_checksum:TRUE', 'udp.check_checksum:TRUE'];
    // Left to guess, tshark takes some client ports for other protocols.
    const command = [
      'tshark',
      '-n',
      '-r',
      pcap,
      '-dudp.port==443,quic',
      ...settings.map((each) => `-o${each}`),
    ];
    const { stdout } = await start([...command, '-Y', filter, '-T', 'fields', '-e', field]).succeeds();
    return stdout.split(/[\n,]/).filter(Boolean);
  }

  it('decrypts each end’s capture with its key log, and finds nothing malformed', async () => {
    const [ofServer, ofClient] = ['server', 'client'].map((name) => ({
      pcap: join(site.folder, `${name}.pcap`),
      keys: join(site.folder, `${name}.keys`),
    }));
    // veth would otherwise leave the checksums of segmented runs unfinished.
    for (const host of [site.server, site.client])
      await start(['ethtool', '-K', host.iface, 'tx', 'off'], { host }).succeeds();
    const listen = ['--listen', `${site.server.address}:443`];
    const server = await site.serve([...listen, '--pcap', ofServer.pcap], { SSLKEYLOGFILE: ofServer.keys });
    await site.get(`${server.url}/file`, ['--pcap', ofClient.pcap], { SSLKEYLOGFILE: ofClient.keys });
    await server.stop();

    for (const capture of [ofServer, ofClient]) {
      const suspect = SUSPECT.map((filter) => `(${filter})`).join(' || ');
      const [faults, data, closes] = await Promise.all([
        read(capture, suspect, '_ws.col.Info'),
        read(capture, 'udp.srcport == 443 && quic.stream.stream_id == 0', 'quic.stream_data'),
        read(capture, 'quic.frame_type == 0x1d', 'quic.cc.error_code.app'),
      ]);
      expect(faults).toEqual([]);
      expect(data.join('').length / 2).toBeGreaterThan(SIZE);
      expect(closes).toContain('256');
    }
    const withoutKeys = { ...ofClient, keys: '/dev/null' };
    expect(await read(withoutKeys, 'quic.remaining_payload', 'frame.number')).not.toEqual([]);
  });

  it('follows a switch to QUIC version 2, and decrypts the download', async () => {
    const capture = { pcap: join(site.folder, 'v2.pcap'), keys: join(site.folder, 'v2.keys') };
    const server = await site.serve(['--listen', `${site.server.address}:443`, '--quic-versions', '2,1']);
    const flags = ['--quic-versions', '1,2', '--pcap', capture.pcap];
    const run = await site.get(`${server.url}/file`, flags, { SSLKEYLOGFILE: capture.keys });
    expect(run.quicVersion).toBe(2);
    const [versions, data] = await Promise.all([
      read(capture, 'quic.version', 'quic.version'),
      read(capture, 'udp.srcport == 443 && quic.stream.stream_id == 0', 'quic.stream_data'),
    ]);
    expect([...new Set(versions)]).toEqual(['0x00000001', '0x6b3343cf']);
    expect(data.join('').length / 2).toBeGreaterThan(SIZE);
  });

  it('finds an early request in a 0-RTT packet, and 1-RTT data before the client’s Finished', async () => {
    const capture = { pcap: join(site.folder, 'early.pcap'), keys: join(site.folder, 'early.keys') };
    const server = await site.serve(['--listen', `${site.server.address}:443`, '--early-data']);
    const flags = ['--session', join(site.folder, 'sessions'), '--early-data'];
    await site.get(`${server.url}/file`, flags);
    await site.get(`${server.url}/file`, [...flags, '--pcap', capture.pcap], { SSLKEYLOGFILE: capture.keys });
    const [requests, answers, finished] = await Promise.all(
      [
        'quic.long.packet_type == 1 && quic.stream.stream_id == 0',
        'udp.srcport == 443 && quic.stream.stream_id == 3',
        'udp.dstport == 443 && tls.handshake.type == 20',
      ].map((filter) => read(capture, filter, 'frame.number')),
    );
    expect(Number(requests[0])).toBeLessThan(Number(answers[0]));
    expect(Number(answers[0])).toBeLessThan(Number(finished[0]));
  });
});
