import { defineConfig } from 'tsup';
import { writeBundledLicences } from './scripts/bundled-licences.ts';
import { buildGetBundle, useGetBundle } from './scripts/get-bundle.ts';

const layers = [
  'checksum',
  'eth',
  'arp',
  'ipv4',
  'ipv6',
  'udp',
  'filter',
  'pcap',
  'xsk',
  'socket',
  'quic',
  'dgram',
  'webtransport',
  'workers',
];

const library = {
  ...Object.fromEntries(layers.map((layer) => [layer, `src/${layer}/index.ts`])),
  http3: 'src/http/index.ts',
};

export default defineConfig(({ outDir = 'dist' }) => ({
  entry: { ...library, cli: 'src/cli/main.ts' },
  dts: { entry: library },
  format: 'esm',
  target: 'node20',
  splitting: true,
  removeNodeProtocol: false,
  clean: true,
  esbuildPlugins: [useGetBundle],
  async onSuccess() {
    await buildGetBundle(outDir);
    writeBundledLicences(outDir);
  },
}));
