import { build } from 'esbuild';
import { expect, it } from 'vitest';
import { DIST } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import { launchChromium } from './browsers.ts';

const NAMES = ['checksum', 'eth', 'arp', 'ipv4', 'ipv6', 'udp', 'tcp', 'packet', 'filter', 'pcap'];

/** Runs in the page. */
function exercise() {
  const { packet, pcap, filter, ipv6 } = globalThis.ringstack;
  const messageOf = (action) => {
    try {
      return action();
    } catch (error) {
      return error.message;
    }
  };
  const data = packet.build([
    { name: 'eth', source: '02:00:00:00:00:01', destination: '02:00:00:00:00:02' },
    { name: 'ipv6', source: '2001:db8::1', destination: '2001:db8::2' },
    { name: 'udp', sourcePort: 1, destinationPort: 2, payload: new Uint8Array(300) },
  ]);
  packet.setSourcePort(data, 14, 5000);
  return [
    ...['pcap', 'pcapng'].map((format) =>
      packet.describe([...pcap.parse(pcap.build([{ data }], { format }))][0]),
    ),
    messageOf(() => ipv6.parseAddress('1::2::3')),
    messageOf(() => new filter.Firewall([{ action: 'drop', from: '2001:db8::1/32' }])),
    messageOf(() => new filter.Firewall([{ action: 'drop', toPort: [1, 'x'] }])),
  ];
}

describeWith({ files: ['/usr/bin/chromium'] }, 'Chromium', () => {
  it('runs a bundle of the layers that has no shims', async () => {
    const contents = NAMES.map((name) => `export * as ${name} from './${name}.js';`).join('\n');
    const { outputFiles } = await build({
      stdin: { contents, resolveDir: DIST },
      bundle: true,
      platform: 'browser',
      globalName: 'ringstack',
      write: false,
    });
    const browser = await launchChromium({ url: 'https://127.0.0.1:1', spkiHash: '' });
    const page = await browser.newPage();
    await page.addScriptTag({ content: outputFiles[0].text });
    const line = 'IP6 2001:db8::1.5000 > 2001:db8::2.2: UDP, length 300';
    expect(await page.evaluate(exercise)).toEqual([
      line,
      line,
      expect.stringContaining("not '1::2::3'"),
      expect.stringContaining('Write 2001:db8::/32'),
      expect.stringContaining('not [1,"x"]'),
    ]);
  });
});
