/** Compiles test files on the host. Under emulation vitest's own loader takes a minute to reach the first test. */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';

const RUNNER = 'test/drivers/runner.ts';

/** Modules find their neighbours by their own place. */
const keepPlaces: Plugin = {
  name: 'keep-places',
  setup: ({ onLoad }) =>
    onLoad({ filter: /\.ts$/ }, async ({ path }) => ({
      loader: 'ts',
      contents: (await readFile(path, 'utf8')).replaceAll(
        'import.meta.url',
        JSON.stringify(pathToFileURL(path)),
      ),
    })),
};

/** Returns the command that runs `files`. `folder` must be one from which node_modules is found. */
export async function bundle(files: string[], folder: string): Promise<string[]> {
  const entryPoints = [RUNNER, ...files];
  await build({
    ...{ entryPoints, outdir: folder, outbase: '.', outExtension: { '.js': '.mjs' }, plugins: [keepPlaces] },
    ...{ bundle: true, splitting: true, format: 'esm', platform: 'node', packages: 'external' },
  });
  return [
    process.execPath,
    '--no-deprecation',
    ...entryPoints.map((file) => join(folder, file.replace(/\.ts$/, '.mjs'))),
  ];
}
