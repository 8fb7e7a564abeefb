/** Builds dist/, and skips each part that is already up to date. With `--js` it leaves out the types. */
import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import manifest from '../../package.json' with { type: 'json' };
import { writeBundledLicences } from './bundled-licences.ts';
import { sourceOf, subpathsOf } from './entries.ts';
import { buildGetBundle, useGetBundle } from './get-bundle.ts';

const SUBPATHS = subpathsOf(manifest);

const hasDefaultExport = (name: string): boolean =>
  /^export default /m.test(readFileSync(sourceOf(name), 'utf8'));

async function buildScripts(): Promise<void> {
  rmSync('dist', { recursive: true, force: true });
  mkdirSync('dist');
  const common = { bundle: true, outdir: 'dist', platform: 'node', target: 'node20' } as const;
  const external = Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies });
  await Promise.all([
    build({
      ...common,
      entryPoints: Object.fromEntries([...SUBPATHS, 'cli'].map((name) => [name, sourceOf(name)])),
      format: 'esm',
      splitting: true,
      external,
      plugins: [useGetBundle],
    }),
    buildGetBundle({ ...common, external }),
  ]);
  // `require` and `import` give the same module. These files are what the CommonJS types stand beside.
  for (const name of SUBPATHS) {
    // Tools that only read the file must see a default export too.
    const code = hasDefaultExport(name)
      ? `exports.__esModule = true;\nexports.default = Object.assign(exports, require('./${name}.js')).default;`
      : `module.exports = require('./${name}.js');`;
    writeFileSync(`dist/${name}.cjs`, `${code}\n`);
  }
  writeBundledLicences('dist');
}

/** TypeScript takes a declaration's module format from the nearest package.json, so each format has a copy. */
async function buildTypes(): Promise<void> {
  const { default: ts } = await import('typescript');
  const { config } = ts.readConfigFile('tsconfig.json', (path) => readFileSync(path, 'utf8')) as {
    config: { compilerOptions: object };
  };
  const { diagnostics } = ts
    .createProgram(SUBPATHS.map(sourceOf), {
      ...ts.convertCompilerOptionsFromJson(config.compilerOptions, '.').options,
      noEmit: false,
      // `npm run typecheck` checks, and an install need not wait for it.
      noCheck: true,
      declaration: true,
      emitDeclarationOnly: true,
      rootDir: '.',
      outDir: 'dist/types',
    })
    .emit();
  if (diagnostics.length > 0) throw new Error(ts.formatDiagnostics(diagnostics, ts.createCompilerHost({})));

  cpSync('dist/types', 'dist/types-cjs', { recursive: true });
  writeFileSync('dist/types-cjs/package.json', '{ "type": "commonjs" }\n');
  for (const name of SUBPATHS) {
    const names = hasDefaultExport(name) ? ['*', '{ default }'] : ['*'];
    const leadTo = (folder: string): string =>
      names
        .map((each) => `export ${each} from './${folder}/${sourceOf(name).replace(/ts$/, 'js')}';\n`)
        .join('');
    writeFileSync(`dist/${name}.d.ts`, leadTo('types'));
    writeFileSync(`dist/${name}.d.cts`, leadTo('types-cjs'));
  }
}

function digestOfSources(): string {
  const files = ['src', 'shim', 'bench', 'scripts/build'].flatMap((folder) =>
    readdirSync(folder, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map((entry) => join(entry.parentPath, entry.name)),
  );
  const hash = createHash('sha256');
  for (const file of [...files.sort(), 'package.json', 'package-lock.json', 'tsconfig.json'].filter(
    existsSync,
  )) {
    hash.update(file).update(readFileSync(file));
  }
  return hash.digest('hex');
}

/** npm runs `prepare` twice in one install from git. The second run finds the stamps of the first. */
async function unlessFresh(part: string, digest: string, buildPart: () => Promise<void>): Promise<void> {
  const stamp = `dist/.${part}-built-from`;
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return;
  await buildPart();
  writeFileSync(stamp, digest);
}

const digest = digestOfSources();
await unlessFresh('scripts', digest, buildScripts);
if (!process.argv.includes('--js')) await unlessFresh('types', digest, buildTypes);
