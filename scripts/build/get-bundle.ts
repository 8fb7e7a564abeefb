/**
 * `ringstack get` starts from one CommonJS file. As ES modules it is some fifty files to resolve and link, and
 * each import of a built-in module loads all that the module would have put off.
 */
import { build, type BuildOptions, type Plugin } from 'esbuild';

export const BUNDLED_WITH_GET = ['commander'];

/** Modules that take milliseconds to load and that a download seldom calls, with the functions that are used. */
const DEFERRED: Record<string, string[]> = {
  'node:child_process': ['spawn'],
  '@noble/ciphers/aes.js': ['ecb', 'gcm'],
  '@noble/ciphers/chacha.js': ['chacha20', 'chacha20poly1305'],
};

/** Sends the command's import to that file. `import` would first scan all of it for exports. */
export const useGetBundle: Plugin = {
  name: 'use-get-bundle',
  setup(builder) {
    builder.onLoad({ filter: /src[\\/]cli[\\/]get[\\/]main\.ts$/ }, () => ({
      contents: `export const { main } = process.getBuiltinModule('node:module').createRequire(import.meta.url)('./get.cjs');`,
    }));
  },
};

const deferLoading: Plugin = {
  name: 'defer-loading',
  setup(builder) {
    builder.onResolve({ filter: /^(node:|@noble)/ }, ({ path, namespace }) => {
      if (namespace === 'deferred') return { path, external: true };
      return path in DEFERRED ? { path, namespace: 'deferred' } : undefined;
    });
    builder.onLoad({ filter: /./, namespace: 'deferred' }, ({ path }) => ({
      contents: DEFERRED[path]
        .map((name) => `export const ${name} = (...args) => require('${path}').${name}(...args);`)
        .join('\n'),
    }));
  },
};

export async function buildGetBundle(options: BuildOptions & { external: string[] }): Promise<void> {
  await build({
    ...options,
    entryPoints: { get: 'src/cli/get/main.ts' },
    outExtension: { '.js': '.cjs' },
    format: 'cjs',
    external: options.external.filter((name) => !BUNDLED_WITH_GET.includes(name)),
    plugins: [deferLoading],
    define: { 'import.meta.url': 'undefined' },
    minifyWhitespace: true,
  });
}
