/** Some libraries are bundled into dist/, and their licences ask that their notices go with them. */
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BUNDLED_WITH_GET } from './get-bundle.ts';

const BUNDLED = ['@observablehq/plot', 'linkedom', ...BUNDLED_WITH_GET];

interface Manifest {
  readonly version: string;
  readonly license?: string;
  readonly dependencies?: Record<string, string>;
}

export function writeBundledLicences(outDir: string): void {
  const folders = new Set(BUNDLED.map((name) => join('node_modules', name)));
  const notices = new Set<string>();
  for (const folder of folders) {
    const read = (file: string): string => readFileSync(join(folder, file), 'utf8').trim();
    const { version, license, dependencies = {} } = JSON.parse(read('package.json')) as Manifest;
    const texts = readdirSync(folder).filter((file) => /^licen[cs]e/i.test(file));
    const name = folder.split('node_modules/').at(-1);
    notices.add([`${name} ${version} (${license})`, ...texts.map(read)].join('\n\n'));
    for (const dependency of Object.keys(dependencies)) {
      const nearest = [join(folder, 'node_modules', dependency), join('node_modules', dependency)].find(
        existsSync,
      );
      if (nearest) folders.add(nearest);
    }
  }
  writeFileSync(join(outDir, 'BUNDLED-LICENSES.txt'), `${[...notices].join('\n\n---\n\n')}\n`);
}
