/** A fresh clone of the work tree, and ways to run programs as its user would. */
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';
import { DIST } from '../support/programs.ts';

export const ROOT = resolve(import.meta.dirname, '../..');
const BUILD_TOOL = /gcc|[gc]\+\+|clang|make|python|^(cc|c89|c99|as|ld)\b/;

/** Undoes what `npm test` and vitest put into the environment about this package. */
export const FRESH_ENV = {
  ...Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /^(npm_(package|lifecycle|config_local_prefix)|NODE_ENV|VITEST)/.test(name))
      .map((name) => [name, undefined]),
  ),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
  npm_config_update_notifier: 'false',
};

/** Makes `folder` a git repository with the work tree's files, committed or not, and nothing built. */
export function copyCheckout(folder) {
  const git = (cwd, ...args) => execFileSync('git', args, { cwd, encoding: 'utf8', stdio: 'pipe' });
  const files = git(ROOT, 'ls-files', '-z', '--cached', '--others', '--exclude-standard').split('\0');
  for (const file of files.filter((name) => name && existsSync(join(ROOT, name)))) {
    cpSync(join(ROOT, file), join(folder, file));
  }
  git(folder, 'init');
  git(folder, 'add', '.');
  const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.test', '-c', 'commit.gpgsign=false'];
  git(folder, ...author, 'commit', '-m', 'Copy the work tree');
  return folder;
}

/** Fills `folder` with links to the programs on the PATH, but for those that build native code. */
export function pathWithoutCompilers(folder) {
  const programs = new Map([['node', process.execPath]]);
  for (const each of process.env.PATH.split(delimiter)) {
    if (each.includes('node_modules') || !existsSync(each)) continue;
    for (const name of readdirSync(each)) if (!programs.has(name)) programs.set(name, resolve(each, name));
  }
  mkdirSync(folder);
  for (const [name, path] of programs) if (!BUILD_TOOL.test(name)) symlinkSync(path, join(folder, name));
  return folder;
}

/** Lets the project in `folder` import packages that this repository has installed. */
export function lendPackages(folder, ...names) {
  for (const name of names) {
    mkdirSync(join(folder, 'node_modules', name, '..'), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name));
  }
}

/** Lets the project in `folder` import ringstack as it is built, without the time that an install takes. */
export function lendBuiltPackage(folder) {
  const installed = join(folder, 'node_modules/ringstack');
  mkdirSync(installed, { recursive: true });
  cpSync(join(ROOT, 'package.json'), join(installed, 'package.json'));
  symlinkSync(DIST, join(installed, 'dist'));
}
