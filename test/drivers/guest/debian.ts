/** Unpacks Debian's packages into a cache. apt gets a state of its own, so nothing is installed on this machine. */
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';
const FETCH_LIMIT_MS = 600_000;

export const CACHE = resolve(
  process.env.RINGSTACK_GUESTS ??
    join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'ringstack/guests'),
);

function run(command: string, args: string[], cwd?: string): string {
  const env = { ...process.env, LC_ALL: 'C' };
  return execFileSync(command, args, { encoding: 'utf8', stdio: 'pipe', timeout: FETCH_LIMIT_MS, env, cwd });
}

/** Where this machine gets Debian's main archive from. */
function mirror(): string {
  const find = (pattern: RegExp, ...flags: string[]) =>
    existsSync('/etc/debian_version')
      ? pattern.exec(run('apt-get', ['indextargets', ...flags]))?.[1]
      : undefined;
  const found =
    process.env.RINGSTACK_DEBIAN_MIRROR ??
    find(/^Debian (\S+)$/m, '--format=$(LABEL) $(REPO_URI)') ??
    // Before the first `apt-get update` there are no labels.
    find(/^main (\S+\/debian\/)$/m, '--no-release-info', '--format=$(COMPONENT) $(REPO_URI)');
  if (found) return found;
  throw new Error('apt knows no Debian mirror here. Run `apt-get update`, or set RINGSTACK_DEBIAN_MIRROR.');
}

/** apt on one suite, for an amd64 machine that has no package at all. */
export class Apt {
  readonly #folder: string;

  constructor(folder: string, suite: string) {
    this.#folder = folder;
    for (const name of ['lists/partial', 'archives/partial', 'empty']) {
      mkdirSync(join(folder, name), { recursive: true });
    }
    writeFileSync(join(folder, 'status'), '');
    writeFileSync(
      join(folder, 'sources.list'),
      `deb [arch=amd64 signed-by=${KEYRING}] ${mirror()} ${suite} main\n`,
    );
    // The machine's proxy settings still apply, but not its hooks, which act on its own state.
    writeFileSync(
      join(folder, 'apt.conf'),
      `#clear APT::Update;
       #clear DPkg;
       Dir { State "${folder}"; State::status "${folder}/status"; Cache "${folder}"; Log "${folder}"; };
       Dir::Etc { SourceList "${folder}/sources.list"; SourceParts "${folder}/empty"; };
       Dir::Etc { Preferences "${folder}/status"; PreferencesParts "${folder}/empty"; };
       APT { Architecture "amd64"; Install-Recommends "false"; Update::Error-Mode "any"; };
       Acquire { Languages "none"; Retries "3"; };`,
    );
    this.#run('apt-get', 'update');
  }

  /** What a package depends on directly. */
  dependencies(name: string): string[] {
    return this.#run('apt-cache', 'depends', name).match(/(?<=Depends: )[\w.+-]+/g) ?? [];
  }

  /** The names that match, lowest version first. */
  search(pattern: string): string[] {
    const names = this.#run('apt-cache', 'search', '--names-only', pattern).match(/^\S+/gm) ?? [];
    return names.sort(new Intl.Collator('en', { numeric: true }).compare);
  }

  download(...names: string[]): void {
    this.#run('apt-get', 'download', ...names);
  }

  downloadWithDependencies(...names: string[]): void {
    this.#run('apt-get', 'install', '--download-only', '--yes', ...names);
  }

  unpackInto(root: string): void {
    const archives = join(this.#folder, 'archives');
    for (const file of readdirSync(archives).filter((name) => name.endsWith('.deb'))) {
      run('dpkg-deb', ['--extract', join(archives, file), root]);
    }
  }

  #run(tool: string, ...args: string[]): string {
    return run(tool, ['-c', join(this.#folder, 'apt.conf'), ...args], join(this.#folder, 'archives'));
  }
}

/** The cache's folder `name`. If it is missing `fill` makes it, and it appears whole or not at all. */
export function cached(name: string, suite: string, fill: (apt: Apt, root: string) => void): string {
  const folder = join(CACHE, name);
  if (existsSync(folder)) return folder;
  console.error(`fetching ${name} from Debian's ${suite} into ${folder}`);
  mkdirSync(CACHE, { recursive: true });
  const scratch = mkdtempSync(`${folder}.partial-`);
  try {
    fill(new Apt(join(scratch, 'apt'), suite), join(scratch, 'root'));
    if (!existsSync(folder)) renameSync(join(scratch, 'root'), folder);
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
  return folder;
}
