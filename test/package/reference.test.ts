import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { subpathsOf } from '../../scripts/build/entries.ts';
import { scratchFolder, start } from '../support/programs.ts';

const out = scratchFolder();

it('TypeDoc writes a page for each subpath, with the doc comments of its options', async () => {
  const env = { NODE_OPTIONS: '--import=tsx' };
  await start(['node_modules/.bin/typedoc', '--out', out, '--treatWarningsAsErrors'], { env }).succeeds();
  const pages = subpathsOf(manifest).map((name) => `ringstack_${name}.html`);
  expect(readdirSync(join(out, 'modules'))).toEqual(expect.arrayContaining(pages));
  expect(readFileSync(join(out, 'interfaces/ringstack_quic.ListenOptions.html'), 'utf8')).toContain(
    'any free port',
  );
});
