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

describeWith({ root: true, programs: ['ip', 'tshark'] }, 'tshark', () => {
  const site = useSite({ file: SIZE });

  /** The values of `field` in the frames that match `filter`. */
  async function read({ pcap, keys }, filter, field) {
    const settings = [`tls.keylog_file:${keys}`, 'ip.check_checksum:TRUE', 'udp.check_checksum:TRUE'];
    const command = ['tshark', '-n', '-r', pcap, ...settings.flatMap((setting) => ['-o', setting])];
    const { stdout } = await start([...command, '-Y', filter, '-T', 'fields', '-e', field]).succeeds();
    return stdout.split(/[\n,]/).filter(Boolean);
  }

  it('decrypts each end’s capture with its key log, and finds nothing malformed', async () => {
    const [ofServer, ofClient] = ['server', 'client'].map((name) => ({
      pcap: join(site.folder, `${name}.pcap`),
      keys: join(site.folder, `${name}.keys`),
    }));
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
});
