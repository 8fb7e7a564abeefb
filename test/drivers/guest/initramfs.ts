import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import type { Kernel } from './kernels.ts';
import { NIC_MODULES } from './nics.ts';
import { busybox } from './tools.ts';

const BOOT_MODULES = ['virtio_pci', '9pnet_virtio', '9p', 'overlay', ...NIC_MODULES];
const FOLDERS = 'bin proc sys dev host exchange changes root modules lib/modules'.split(' ');

/** The files of `names` and of all that they need, in the order of loading. What is built in has none. */
function moduleFiles({ modules }: Kernel, names: string[]): string[] {
  if (!existsSync(modules)) return [];
  const lines = readFileSync(join(modules, 'modules.dep'), 'utf8').split('\n');
  const files = names.flatMap((name) => {
    const line = lines.find((text) => basename(text.split(':')[0]).startsWith(`${name}.ko`));
    return (
      line
        ?.split(/:? |:$/)
        .filter(Boolean)
        .reverse() ?? []
    );
  });
  return [...new Set(files)].map((file) => join(modules, file));
}

/** Builds it in `folder`, and returns its path. */
export function makeInitramfs(folder: string, kernel: Kernel, macTable: string): string {
  const root = join(folder, 'initramfs');
  for (const name of FOLDERS) mkdirSync(join(root, name), { recursive: true });
  copyFileSync(busybox(), join(root, 'bin/busybox'));
  copyFileSync(new URL('init.sh', import.meta.url), join(root, 'init'));
  chmodSync(join(root, 'init'), 0o755);
  const files = moduleFiles(kernel, BOOT_MODULES);
  for (const file of files) copyFileSync(file, join(root, 'modules', basename(file)));
  writeFileSync(join(root, 'boot-modules'), files.map((file) => basename(file)).join('\n'));
  symlinkSync(join('/host', kernel.modules), join(root, 'lib/modules', kernel.release));
  writeFileSync(join(root, 'mactab'), macTable);
  const pack = 'find . | "$0" cpio -o -H newc -R 0:0 >../initramfs.cpio';
  execFileSync('sh', ['-c', pack, busybox()], { cwd: root, stdio: 'pipe' });
  return `${root}.cpio`;
}
