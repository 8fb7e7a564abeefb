import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import * as ipv4 from '../../src/ipv4/index.ts';
import { build, LINK_RAW, parse } from '../../src/pcap/index.ts';
import { lendBuiltPackage } from '../package/checkout.ts';
import { scratchFolder, start } from '../support/programs.ts';

const project = scratchFolder();

it("the manual's example runs against the built package", async () => {
  const [, code] = /## Captures\n.*?```js\n(.*?)```/s.exec(readFileSync('docs/layers.md', 'utf8'));
  const data = ipv4.build({
    source: '192.0.2.1',
    destination: '192.0.2.2',
    protocol: 253,
    payload: Buffer.of(1),
  });
  lendBuiltPackage(project);
  writeFileSync(
    join(project, 'all.pcap'),
    build([{ data: Buffer.of(0x60) }, { time: 5n, data }], { linkType: LINK_RAW }),
  );

  const { stdout } = await start([process.execPath, '--input-type=module', '-e', code], {
    cwd: project,
    env: { FORCE_COLOR: '0' },
  }).succeeds();
  expect(stdout).toBe('5n 192.0.2.1\n');
  expect([...parse(readFileSync(join(project, 'ipv4.pcapng')))]).toMatchObject([{ time: 5n, data }]);
});
