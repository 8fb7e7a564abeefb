/** QEMU, BusyBox and kmod from Debian 13, whose QEMU has igb. They bring their own libraries, libc included. */
import { join } from 'node:path';
import { cached } from './debian.ts';

const LIBRARIES = 'usr/lib/x86_64-linux-gnu';

function inTools(path: string): string {
  const root = cached('tools', 'trixie', (apt, root) => {
    apt.downloadWithDependencies('qemu-system-x86', 'busybox-static', 'kmod');
    apt.unpackInto(root);
  });
  return join(root, path);
}

function withOwnLibraries(path: string, name: string): string[] {
  const loader = inTools(`${LIBRARIES}/ld-linux-x86-64.so.2`);
  return [loader, '--library-path', inTools(LIBRARIES), '--argv0', name, inTools(path)];
}

export const busybox = (): string => inTools('usr/bin/busybox');
export const depmod = (): string[] => withOwnLibraries('usr/bin/kmod', 'depmod');

export function qemu(): string[] {
  return [
    ...['env', `QEMU_MODULE_DIR=${inTools(`${LIBRARIES}/qemu`)}`],
    ...withOwnLibraries('usr/bin/qemu-system-x86_64', 'qemu-system-x86_64'),
    ...['-L', inTools('usr/share/qemu'), '-L', inTools('usr/share/seabios')],
  ];
}
