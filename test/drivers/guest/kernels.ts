import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { type Apt, cached } from './debian.ts';
import { depmod } from './tools.ts';

/** Each is its suite's default kernel, or else the suite's last of a `series`. */
export const KERNELS: Record<string, { suite: string; series?: string }> = {
  '6.1': { suite: 'bookworm' },
  '6.12': { suite: 'trixie' },
  // Its igb wakes the wrong queue in zero-copy mode.
  '6.18': { suite: 'trixie-backports', series: '6[.]18[.][0-9]+' },
  newest: { suite: 'trixie-backports' },
};

/** The x86 boot protocol: where the header points to the version text, and what that is counted from. */
const VERSION_POINTER = 0x20e;
const SETUP_START = 0x200;

export interface Kernel {
  readonly image: string;
  /** As `uname -r` gives it. */
  readonly release: string;
  /** A kernel without this folder must have its drivers built in. */
  readonly modules: string;
}

/** The image lies among its modules, or else as if in /boot. */
function kernelAt(image: string): Kernel {
  const bytes = readFileSync(image);
  if (bytes.toString('latin1', 0x202, 0x206) !== 'HdrS')
    throw new Error(`${image} is not an x86 Linux image.`);
  const start = SETUP_START + bytes.readUInt16LE(VERSION_POINTER);
  const release = bytes.toString('latin1', start, bytes.indexOf(' ', start));
  const folder = dirname(image);
  const modules = existsSync(join(folder, 'modules.dep')) ? folder : join(folder, '../lib/modules', release);
  return { image, release, modules };
}

function unpackKernel(apt: Apt, root: string, series?: string): void {
  const names = series
    ? apt.search(`^linux-image-${series}[+]deb[0-9]+-amd64$`)
    : apt.dependencies('linux-image-amd64');
  const image = names.findLast((name) => name.startsWith('linux-image-'));
  if (!image) throw new Error('Debian does not offer that kernel. Name the others with --kernel.');
  // Later kernels are split into several packages.
  apt.download(image, ...apt.dependencies(image).filter((name) => /^linux-(binary|modules)-/.test(name)));
  apt.unpackInto(root);
  if (!existsSync(join(root, 'lib'))) symlinkSync('usr/lib', join(root, 'lib'));
  const [command, ...args] = depmod();
  execFileSync(command, [...args, '--basedir', root, image.replace('linux-image-', '')], { stdio: 'pipe' });
}

/** One of KERNELS, which is fetched if need be, or the path of an image. */
export function findKernel(nameOrPath: string): Kernel {
  if (Object.hasOwn(KERNELS, nameOrPath)) {
    const { suite, series } = KERNELS[nameOrPath];
    const root = cached(`linux-${nameOrPath}`, suite, (apt, root) => unpackKernel(apt, root, series));
    const [release] = readdirSync(join(root, 'lib/modules'));
    return kernelAt(
      [`boot/vmlinuz-${release}`, `lib/modules/${release}/vmlinuz`]
        .map((path) => join(root, path))
        .find(existsSync)!,
    );
  }
  if (existsSync(nameOrPath)) return kernelAt(resolve(nameOrPath));
  throw new Error(
    `the kernel must be ${Object.keys(KERNELS).join(', ')} or an image's path, not ${nameOrPath}.`,
  );
}
