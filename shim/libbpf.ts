/** Loading an XDP program, attaching it by a link, and its maps. Keys and values are plain bytes. */
import { constants } from 'node:os';
import { lazy } from '../src/common/runtime.ts';
import { SystemError } from './errors.ts';
import { errno, loadLibrary } from './ffi.ts';
import { descriptors } from './libc.ts';
import { threadOwned } from './thread.ts';

const CLOSED = -1;
const BORROWED = -2;
const BPF_XDP = 37;
const BPF_F_XDP_HAS_FRAGS = 1 << 5;
const BPF_ANY = 0;
const BPF_MAP_TYPE_ARRAY = 2;
const BPF_F_INNER_MAP = 1 << 12;

export type MapFds = Readonly<Record<string, number>>;

type Call = (...args: (number | string | ArrayBufferView | null)[]) => number;

export const libbpf = lazy(() => {
  const lib = loadLibrary('libbpf.so.1', 'libbpf1');
  const func = (prototype: string): Call => lib.func(prototype) as Call;
  func('uintptr_t libbpf_set_print(uintptr_t)')(0);
  return {
    open: func('uintptr_t bpf_object__open_file(const char *, void *)'),
    load: func('int bpf_object__load(uintptr_t)'),
    objects: threadOwned(lib, 'bpf_object__close'),
    nextMap: func('uintptr_t bpf_object__next_map(uintptr_t, uintptr_t)'),
    mapName: lib.func('const char *bpf_map__name(uintptr_t)') as (map: number) => string,
    mapFd: func('int bpf_map__fd(uintptr_t)'),
    firstProgram: func('uintptr_t bpf_object__next_program(uintptr_t, uintptr_t)'),
    setFlags: func('int bpf_program__set_flags(uintptr_t, uint32_t)'),
    programFd: func('int bpf_program__fd(uintptr_t)'),
    createLink: func('int bpf_link_create(int, int, int, void *)'),
    createMap: func('int bpf_map_create(int, const char *, uint32_t, uint32_t, uint32_t, void *)'),
    update: func('int bpf_map_update_elem(int, void *, void *, uint64_t)'),
    lookup: func('int bpf_map_lookup_elem(int, void *, void *)'),
    delete: func('int bpf_map_delete_elem(int, void *)'),
  };
});

/** A zeroed libbpf options struct, which starts with its own size. */
function options(size: number): Buffer {
  const struct = Buffer.alloc(size);
  struct.writeUInt32LE(size, 0);
  return struct;
}

function check(result: number, action: string): number {
  if (result < 0) throw new SystemError(action, result);
  return result;
}

/** Once a map is closed its fd may be someone else's, so it is forgotten, and calls fail with EBADF. */
export class BpfMap {
  fd: number;
  readonly #name: string;

  constructor(name: string, fd: number) {
    this.#name = name;
    this.fd = fd;
  }

  /** An array of any length to put into a map of maps. The caller closes its fd. */
  static createInnerArray(name: string, valueSize: number, length: number): BpfMap {
    const struct = options(32);
    struct.writeUInt32LE(BPF_F_INNER_MAP, 28);
    const fd = libbpf().createMap(BPF_MAP_TYPE_ARRAY, name, 4, valueSize, length, struct);
    return new BpfMap(name, check(fd, `create the BPF map "${name}"`));
  }

  set(key: ArrayBufferView, value: ArrayBufferView): void {
    check(libbpf().update(this.fd, key, value, BPF_ANY), `add to the BPF map "${this.#name}"`);
  }

  /** Fills `value`, and returns it. */
  read<T extends ArrayBufferView>(key: ArrayBufferView, value: T): T {
    check(libbpf().lookup(this.fd, key, value), `read the BPF map "${this.#name}"`);
    return value;
  }

  delete(key: ArrayBufferView): void {
    const result = libbpf().delete(this.fd, key);
    if (result !== -constants.errno.ENOENT) check(result, `delete from the BPF map "${this.#name}"`);
  }
}

/** An object file with one XDP program, loaded into the kernel. Nothing is pinned: it needs no bpffs. */
export class BpfObject {
  programFd: number;
  readonly #object: number;
  readonly #maps = new Map<string, BpfMap>();

  /**
   * `source` is the file's path, or the maps of a program that another process has loaded, which stay the caller's
   * to close. With `multiBuffer`, drivers may hand the program frames that are in several pieces.
   */
  constructor(source: string | MapFds, multiBuffer = false) {
    const lib = libbpf();
    if (typeof source !== 'string') {
      this.#object = this.programFd = BORROWED;
      for (const [name, fd] of Object.entries(source)) this.#maps.set(name, new BpfMap(name, fd));
      return;
    }
    const path = source;
    this.#object = lib.open(path, null);
    if (this.#object === 0) throw new SystemError(`open ${path}`, errno());
    if (multiBuffer) lib.setFlags(lib.firstProgram(this.#object, 0), BPF_F_XDP_HAS_FRAGS);
    const result = lib.load(lib.objects.own(this.#object));
    if (result < 0) lib.objects.release(this.#object);
    check(result, 'load the XDP program');
    this.programFd = lib.programFd(lib.firstProgram(this.#object, 0));
    for (let map = lib.nextMap(this.#object, 0); map !== 0; map = lib.nextMap(this.#object, map)) {
      this.#maps.set(lib.mapName(map), new BpfMap(lib.mapName(map), lib.mapFd(map)));
    }
  }

  map(name: string): BpfMap {
    const map = this.#maps.get(name);
    if (map) return map;
    throw new SystemError(`find the BPF map "${name}"`, constants.errno.ENOENT);
  }

  mapFds(): MapFds {
    return Object.fromEntries([...this.#maps].map(([name, { fd }]) => [name, fd]));
  }

  /** Returns the link's fd, or a negated errno. The program stays attached while that fd is open. */
  attach(ifindex: number, xdpFlags: number): number {
    const struct = options(16);
    struct.writeUInt32LE(xdpFlags, 8);
    return descriptors().own(libbpf().createLink(this.programFd, ifindex, BPF_XDP, struct));
  }

  close(): void {
    if (this.programFd === CLOSED) return;
    this.programFd = CLOSED;
    for (const map of this.#maps.values()) map.fd = CLOSED;
    if (this.#object !== BORROWED) libbpf().objects.release(this.#object);
  }
}
