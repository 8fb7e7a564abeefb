/** A bound UDP port: queues datagrams in the device's frames, and finishes their headers when they are flushed. */
import { NEIGHBOUR_LIMITS } from '../arp/index.ts';
import { NO_FRAME } from '../device/device.ts';
import * as eth from '../eth/index.ts';
import * as ipv4 from '../ipv4/index.ts';
import * as udp from '../udp/index.ts';
import type { ChecksumMode } from './config.ts';
import { Flow } from './flow.ts';
import type { Link, VlanPath } from './link.ts';
import type { Output } from './output.ts';
import { StackPeer } from './peer.ts';

export const NO_SLOT = -1;
const HEADERS = ipv4.HEADER_LENGTH + udp.HEADER_LENGTH;

export interface ReceivedDatagrams {
  readonly count: number;
  readonly bytes: Uint8Array;
  readonly offsets: Int32Array;
  readonly lengths: Int32Array;
  readonly peers: readonly StackPeer[];
}

export type Refusal = 'ENETUNREACH' | 'EACCES' | 'EMSGSIZE';

export interface PortListener {
  onBatch(batch: ReceivedDatagrams): void;
  /** There is room again, after a `reserve` or `send` that failed with nothing left to flush. */
  onDrain(): void;
  /** A datagram left, or waited to, and did not arrive. `code` is an errno's name. */
  onUndelivered(code: string, peer: StackPeer): void;
  /** The stack cannot send this datagram. `payload` is valid until the call returns. */
  onUnsent(code: Refusal, peer: StackPeer, payload: Uint8Array): void;
}

export interface PortOptions {
  /** `ANY_ADDRESS` for all that the link has. */
  readonly address: number;
  readonly number: number;
  /** How many datagrams can be queued between flushes. */
  readonly batchSize: number;
  readonly listener: PortListener;
}

/** One datagram in the queue. These are made once, and used again and again. */
class Outgoing {
  peer: StackPeer;
  flow: Flow | undefined = undefined;
  /** Of the payload. */
  length = 0;
  mayFragment = false;
  /** Where the datagram is in place, unless it has a `copy`. */
  frame = NO_FRAME;
  /** A whole datagram that one frame cannot hold, and the frames for its fragments. */
  copy: { readonly datagram: Uint8Array; readonly frames: number[] } | undefined = undefined;

  constructor(peer: StackPeer) {
    this.peer = peer;
  }
}

const udpOffset = (flow: Flow | undefined): number =>
  flow?.payloadAt ?? eth.HEADER_LENGTH + ipv4.HEADER_LENGTH;

export class Port {
  readonly address: number;
  readonly number: number;
  readonly listener: PortListener;
  datagramsSent = 0;
  /** Changes whenever its peers' flows are out of date. */
  epoch = 0;
  /** The only sender that it takes datagrams from, while it is connected. */
  remote: { readonly address: number; readonly port: number } | undefined = undefined;

  readonly #link: Link;
  readonly #output: Output;
  readonly #checksum: ChecksumMode;
  readonly #capacity: number;
  readonly #queue: Outgoing[] = [];
  #head = 0;
  #flushed = 0;
  #count = 0;
  /** The frame of the slot. It stays for the next `reserve` if it is not committed. */
  #slot = NO_FRAME;
  #slotPeer: StackPeer | undefined = undefined;
  /** The flow whose headers the slot left room for. */
  #slotFlow: Flow | undefined = undefined;
  /** How many frames a sender is waiting for. */
  #framesWanted = 0;
  #settings = { ttl: ipv4.DEFAULT_TTL, tos: 0, broadcast: false };

  constructor(link: Link, output: Output, checksum: ChecksumMode, options: PortOptions) {
    this.address = options.address;
    this.number = options.number;
    this.listener = options.listener;
    this.#link = link;
    this.#output = output;
    this.#checksum = checksum;
    this.#capacity = options.batchSize;
  }

  /** Whether flushed datagrams are held back until a neighbour answers. */
  get isBlocked(): boolean {
    return this.#head < this.#flushed;
  }

  get owesDrain(): boolean {
    return this.#framesWanted > 0;
  }

  set(settings: { ttl?: number; tos?: number; broadcast?: boolean }): void {
    this.#settings = { ...this.#settings, ...settings };
    this.epoch++;
  }

  peer(remote: number, port: number, local = this.address): StackPeer {
    return new StackPeer(this, remote, port, local);
  }

  route(peer: StackPeer, destination: number, source: number, vlan: VlanPath | undefined): Flow | undefined {
    const { ttl, tos } = this.#settings;
    const flow = Flow.route(this.#link, { source, destination, protocol: ipv4.PROTOCOL_UDP, ttl, tos }, vlan);
    // From a shared address a broadcast is the kernel's to send, so that the host's own sockets hear it too.
    if (!flow || (flow.isBroadcast && !this.#link.owned.has(flow.source))) return undefined;
    flow.onUnreachable = () => this.listener.onUndelivered('EHOSTUNREACH', peer);
    return flow;
  }

  maxPayload(peer: StackPeer): number {
    return (peer.flow?.mtu ?? this.#link.mtu) - HEADERS;
  }

  /** The offset in the device's memory of room for `maxPayload(peer)` bytes, or `NO_SLOT`. */
  reserve(peer: StackPeer): number {
    this.#slotPeer = undefined;
    if (!this.#hasRoom()) return this.#refuse(1);
    if (this.#slot === NO_FRAME && (this.#slot = this.#link.device.reserve()) === NO_FRAME)
      return this.#refuse(1);
    this.#slotPeer = peer;
    return this.#slot + udpOffset((this.#slotFlow = peer.flow)) + udp.HEADER_LENGTH;
  }

  /** False if no slot is reserved. */
  commit(length: number, mayFragment = false): boolean {
    if (this.#slotPeer === undefined) return false;
    const outgoing = this.#enqueue(this.#slotPeer, this.#slotFlow, length);
    outgoing.frame = this.#slot;
    outgoing.mayFragment = mayFragment;
    this.#slot = NO_FRAME;
    this.#slotPeer = undefined;
    return true;
  }

  /** Queues a copy of any size. False means what `NO_SLOT` does. */
  send(peer: StackPeer, payload: Uint8Array): boolean {
    if (payload.length <= this.maxPayload(peer)) {
      const slot = this.reserve(peer);
      if (slot !== NO_SLOT) this.#link.memory.set(payload, slot);
      return this.commit(payload.length, true);
    }
    this.releaseSlot();
    const needed = peer.flow?.framesFor(udp.HEADER_LENGTH + payload.length) ?? 0;
    // With no frames it is refused when its turn comes.
    const wanted = needed > NEIGHBOUR_LIMITS.waitingPerNeighbour ? 0 : needed;
    const frames = this.#hasRoom() ? this.#output.reserveFrames(wanted) : undefined;
    if (!frames) {
      this.#refuse(Math.max(wanted, 1));
      return false;
    }
    const datagram = new Uint8Array(udp.HEADER_LENGTH + payload.length);
    datagram.set(payload, udp.HEADER_LENGTH);
    this.#enqueue(peer, peer.flow, payload.length).copy = { datagram, frames };
    return true;
  }

  /** Lets everything that is committed leave. */
  flush(): void {
    this.#flushed = this.#count;
    this.transmit();
  }

  /** Hands the flushed datagrams to the device, in order, as far as their neighbours allow. */
  transmit(): void {
    while (this.#head < this.#flushed) {
      const outgoing = this.#queue[this.#head];
      const { flow, copy } = outgoing;
      const refusal = this.#refusalOf(outgoing);
      if (!refusal && this.#output.mustWait(flow!, copy ? copy.frames.length : 1)) return;
      this.#head++;
      if (refusal) this.#reject(outgoing, refusal);
      else this.#emit(outgoing, flow!);
      outgoing.copy = undefined;
    }
    if (this.#head === this.#count) this.#head = this.#flushed = this.#count = 0;
  }

  /** Calls `onDrain`, if that is owed and there is room. */
  drain(): void {
    if (this.#framesWanted === 0 || this.isBlocked || !this.#isAdmitted()) return;
    const frames = this.#output.reserveFrames(this.#framesWanted);
    if (!frames) return;
    this.#output.releaseFrames(frames);
    this.#framesWanted = 0;
    this.listener.onDrain();
  }

  releaseSlot(): void {
    if (this.#slot !== NO_FRAME) this.#link.device.release(this.#slot);
    this.#slot = NO_FRAME;
    this.#slotPeer = undefined;
  }

  /** Gives up what was not flushed. The rest still leaves by `transmit`. */
  close(): void {
    this.releaseSlot();
    while (this.#count > this.#flushed) this.#releaseFrames(this.#queue[--this.#count]);
    this.#framesWanted = 0;
  }

  #isAdmitted(): boolean {
    return this.#link.device.admits?.(this.number) ?? true;
  }

  #hasRoom(): boolean {
    return this.#count < this.#capacity && this.#isAdmitted();
  }

  #enqueue(peer: StackPeer, flow: Flow | undefined, length: number): Outgoing {
    if (this.#count === this.#queue.length) this.#queue.push(new Outgoing(peer));
    const outgoing = this.#queue[this.#count++];
    outgoing.peer = peer;
    outgoing.flow = flow;
    outgoing.length = length;
    return outgoing;
  }

  #refuse(framesWanted: number): number {
    if (this.#count === this.#flushed) this.#framesWanted = framesWanted;
    return NO_SLOT;
  }

  #refusalOf({ flow, length, copy }: Outgoing): Refusal | undefined {
    if (!flow) return 'ENETUNREACH';
    if (flow.isBroadcast && !this.#settings.broadcast) return 'EACCES';
    return (copy ? copy.frames.length === 0 : length + HEADERS > flow.mtu) ? 'EMSGSIZE' : undefined;
  }

  #emit({ peer, frame, length, mayFragment, copy }: Outgoing, flow: Flow): void {
    const bytes = copy ? copy.datagram : this.#link.memory;
    const at = copy ? 0 : frame + flow.payloadAt;
    udp.emit(bytes, at, this.number, peer.port, udp.HEADER_LENGTH + length);
    if (this.#checksum === 'full' || this.#checksum === 'no-ip')
      udp.setChecksum(bytes, at, flow.source, flow.destination);
    else if (this.#checksum === 'kernlike') udp.setPartialChecksum(bytes, at, flow.source, flow.destination);

    if (copy) this.#output.sendCopy(flow, copy.frames, bytes);
    else this.#output.send(flow, frame, udp.HEADER_LENGTH + length, mayFragment);
    this.datagramsSent++;
  }

  #reject(outgoing: Outgoing, code: Refusal): void {
    const { peer, flow, frame, length, copy } = outgoing;
    const datagram = copy?.datagram ?? this.#link.memory.subarray(frame + udpOffset(flow));
    this.listener.onUnsent(code, peer, datagram.subarray(udp.HEADER_LENGTH, udp.HEADER_LENGTH + length));
    this.#releaseFrames(outgoing);
  }

  #releaseFrames({ frame, copy }: Outgoing): void {
    this.#output.releaseFrames(copy ? copy.frames : [frame]);
  }
}
