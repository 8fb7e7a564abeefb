/**
 * `ringstack get` starts from one CommonJS file. As ES modules it is some fifty files to resolve and link, and
 * each import of a built-in module loads all that the module would have put off.
 */
import { build, type Options } from 'tsup';

type Plugin = NonNullable<Options['esbuildPlugins']>[number];

export const BUNDLED_WITH_GET = ['commander', '@noble/ciphers'];

/** Sends the command's import to that file. `import` would first scan all of it for exports. */
export const useGetBundle: Plugin = {
  name: 'use-get-bundle',
  setup(builder) {
    builder.onLoad({ filter: /src[\\/]cli[\\/]get[\\/]main\.ts$/ }, () => ({
      contents: `export const { main } = process.getBuiltinModule('node:module').createRequire(import.meta.url)('./get.cjs');`,
    }));
  },
};

export function buildGetBundle(outDir: string): Promise<void> {
  return build({
    config: false,
    entry: { get: 'src/cli/get/main.ts' },
    outDir,
    format: 'cjs',
    target: 'node20',
    noExternal: BUNDLED_WITH_GET,
    define: { 'import.meta.url': 'undefined' },
    minifyWhitespace: true,
    removeNodeProtocol: false,
    silent: true,
  });
}
