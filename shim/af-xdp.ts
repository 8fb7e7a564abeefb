/** AF_XDP by system calls, for what libxdp 1.3 cannot ask for: a UMEM with TX metadata. */
import { constants } from 'node:os';
import { errno } from './ffi.ts';
import { AF_XDP, check, libc, SOCK_CLOEXEC, SOCK_RAW } from './libc.ts';
import {
  ADDRESS_BYTES,
  bindFlags,
  type BoundQueue,
  DESCRIPTOR_BYTES,
  regionFor,
  type RingMemory,
  SOL_XDP,
  type UmemLayout,
  XskSocket,
  type ZeroCopy,
} from './libxdp.ts';
import { roundUpToPages, type SharedRegion } from './memory.ts';

const XDP_MMAP_OFFSETS = 1;
const XDP_UMEM_REG = 4;
const XDP_UMEM_TX_METADATA_LEN = 1 << 2;
const XDP_SHARED_UMEM = 1;

/** In the order of `struct xdp_mmap_offsets`. `mapAt` is the ring's place in the socket, for mmap. */
const RINGS = [
  { option: 2, mapAt: 0, entryBytes: DESCRIPTOR_BYTES, size: 'receiveRingSize' },
  { option: 3, mapAt: 0x80000000, entryBytes: DESCRIPTOR_BYTES, size: 'transmitRingSize' },
  { option: 5, mapAt: 0x100000000, entryBytes: ADDRESS_BYTES, size: 'receiveRingSize' },
  { option: 6, mapAt: 0x180000000, entryBytes: ADDRESS_BYTES, size: 'transmitRingSize' },
] as const;

function bindSocket(
  fd: number,
  flags: number,
  interfaceIndex: number,
  queue: number,
  umemFd: number,
): number {
  const address = Uint32Array.of(AF_XDP | (flags << 16), interfaceIndex, queue, umemFd);
  return libc().bind(fd, new Uint8Array(address.buffer), address.byteLength);
}

/** As `Umem`, with room for metadata in front of each frame that is sent. Linux before 6.8 would ignore that. */
export class MetadataUmem {
  readonly frames: Uint8Array;
  readonly #layout: UmemLayout;
  readonly #region: SharedRegion;
  /** One for each queue. The first has the UMEM. */
  readonly #sockets: { fd: number; rings?: RingMemory[] }[] = [];
  #nextRingOffset: number;

  constructor(layout: UmemLayout, metadataLength: number) {
    this.#layout = layout;
    ({ region: this.#region, frames: this.frames } = regionFor(layout));
    this.#nextRingOffset = this.frames.length;
    try {
      const { fd } = this.#openSocket();
      const register = (flags: number): number => {
        const struct = BigUint64Array.of(BigInt(this.#region.address), BigInt(this.frames.length), 0n, 0n);
        new Uint32Array(struct.buffer).set([layout.frameSize, 0, flags, metadataLength], 4);
        return libc().setsockopt(fd, SOL_XDP, XDP_UMEM_REG, struct, struct.byteLength);
      };
      // Linux 6.8 to 6.10 take the length without the flag, and refuse the flag.
      const result = register(XDP_UMEM_TX_METADATA_LEN);
      check(result < 0 && errno() === constants.errno.EINVAL ? register(0) : result, 'register the UMEM');
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Queues are bound in order. One that failed may be tried again. */
  bind(iface: string, queue: number, zeroCopy: ZeroCopy): BoundQueue {
    const socket = this.#sockets[queue] ?? this.#openSocket();
    const [rx, tx, fill, completion] = (socket.rings ??= this.#makeRings(socket.fd));
    const flags = queue === 0 ? bindFlags(this.#layout, zeroCopy) : XDP_SHARED_UMEM;
    const index = libc().if_nametoindex(iface);
    check(bindSocket(socket.fd, flags, index, queue, this.#sockets[0].fd), `bind queue ${queue} of ${iface}`);
    return { socket: new XskSocket(socket.fd), rx, tx, fill, completion };
  }

  close(): void {
    while (this.#sockets.length > 0) libc().close(this.#sockets.pop()!.fd);
    this.#region.release();
  }

  #openSocket(): { fd: number } {
    const socket = { fd: check(libc().socket(AF_XDP, SOCK_RAW | SOCK_CLOEXEC, 0), 'open an AF_XDP socket') };
    this.#sockets.push(socket);
    return socket;
  }

  #makeRings(fd: number): RingMemory[] {
    const action = 'make the AF_XDP rings';
    const offsets = new BigUint64Array(4 * RINGS.length);
    check(
      libc().getsockopt(fd, SOL_XDP, XDP_MMAP_OFFSETS, offsets, Uint32Array.of(offsets.byteLength)),
      action,
    );
    return RINGS.map((ring, index) => {
      const size = this.#layout[ring.size];
      check(libc().setsockopt(fd, SOL_XDP, ring.option, Uint32Array.of(size), 4), action);
      const [producer, consumer, entries, flags] = Array.from(
        offsets.subarray(4 * index, 4 * index + 4),
        (bytes) => Number(bytes) / 4,
      );
      const length = roundUpToPages(4 * entries + size * ring.entryBytes);
      this.#region.mapFile(fd, ring.mapAt, length, this.#nextRingOffset);
      const words = this.#region.words(this.#nextRingOffset, length);
      this.#nextRingOffset += length;
      return { words, size, producer, consumer, flags, entries };
    });
  }
}
