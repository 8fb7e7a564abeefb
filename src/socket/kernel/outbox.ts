/** Sending on a kernel socket. */
import { errnoName } from '../../../shim/errors.ts';
import { addressOf, errno } from '../../../shim/ffi.ts';
import { libc } from '../../../shim/libc.ts';
import { lazy } from '../../common/runtime.ts';
import { ECN_BITS } from '../../common/ecn.ts';
import { deliveryError } from '../errors.ts';
import { type KernelMode, MAX_BATCH } from '../options.ts';
import type { Run, SendQueue } from '../queues.ts';
import { setIpOption } from './bind.ts';
import * as C from './constants.ts';
import { CMSG_DATA, MessageTable } from './messages.ts';
import type { KernelPeer } from './peer.ts';
import type { KernelSocket } from './socket.ts';

/** How often one datagram is tried while ICMP errors for others keep getting in its way. */
const MAX_ATTEMPTS = 16;

/** Headers are written and used within one call, so all sockets share them. */
const sharedTable = lazy(() => new MessageTable(MAX_BATCH));

/** Hands a queue's runs to the kernel, and sorts out what the kernel refuses. */
export class Outbox {
  mode: KernelMode;
  datagramsSent = 0;
  messagesSent = 0;
  systemCalls = 0;
  readonly drops = { sendRefused: 0, deviceQueueFull: 0 };

  readonly #libc = libc();
  readonly #table = sharedTable();
  readonly #fd: number;
  readonly #queue: SendQueue;
  readonly #queueAddress: number;
  readonly #socket: KernelSocket;
  #mayFragment = true;

  constructor(socket: KernelSocket, mode: KernelMode, queue: SendQueue) {
    this.#fd = socket.fd;
    this.mode = mode;
    this.#queue = queue;
    this.#queueAddress = addressOf(queue.bytes);
    this.#socket = socket;
    this.#allowFragments(false);
  }

  /** Returns false if the socket's buffer filled first. */
  transmit(): boolean {
    const queue = this.#queue;
    while (queue.waiting > 0) {
      const count = this.#describeRuns();
      const sent = this.#sendMessages(count);
      if (sent < 0 && !this.#recover(errnoName(errno()))) return false;
      for (let index = 0; index < sent; index++) this.datagramsSent += queue.shiftRun();
      // sendmmsg does not tell what stopped it, which may have been an ICMP error.
      if (sent > 0 && sent < count) this.#socket.collectErrors();
    }
    return true;
  }

  /** Writes headers for as many waiting runs as one call can take, and returns their number. */
  #describeRuns(): number {
    const queue = this.#queue;
    const limit = this.mode === 'single' ? 1 : queue.waiting;
    const { mayFragment } = queue.run(0);
    this.#allowFragments(mayFragment);
    let count = 0;
    for (; count < limit && queue.run(count).mayFragment === mayFragment; count++) {
      const run = queue.run(count);
      this.#describe(count, run, run.length);
    }
    return count;
  }

  #describe(index: number, run: Run, length: number): void {
    const table = this.#table;
    table.setData(index, this.#queueAddress + run.offset, length);
    const peer = run.peer as KernelPeer;
    let end = peer.writeTo(table, index);
    if (run.ecn !== 0) {
      if (peer.usesIpv4) table.startControl(end, C.SOL_IP, C.IP_TOS, 4);
      else table.startControl(end, C.SOL_IPV6, C.IPV6_TCLASS, 4);
      table.words[end + CMSG_DATA] = (this.#socket.tos & ~ECN_BITS) | run.ecn;
      end = table.nextControl(end);
    }
    if (length > run.segment) {
      table.startControl(end, C.SOL_UDP, C.UDP_SEGMENT, 2);
      table.words[end + CMSG_DATA] = run.segment;
      end = table.nextControl(end);
    }
    table.setControlEnd(index, end);
  }

  /** Returns how many left, or -1 with errno set. */
  #sendMessages(count: number): number {
    this.systemCalls++;
    let sent: number;
    if (this.mode === 'single') sent = this.#libc.sendmsg(this.#fd, this.#table.address, 0) < 0 ? -1 : 1;
    else sent = this.#libc.sendmmsg(this.#fd, this.#table.address, count, 0);
    if (sent > 0) this.messagesSent += sent;
    return sent;
  }

  /** Deals with a first run that failed with `code`. Returns false if the socket's buffer is full. */
  #recover(code: string): boolean {
    if (code === 'EAGAIN') return false;
    if (code === 'ENOBUFS') {
      this.drops.deviceQueueFull += this.#queue.shiftRun();
      return true;
    }

    // One by one, so that a datagram that is too long, such as an MTU probe, takes no other with it.
    const { datagrams } = this.#queue.run(0);
    const refusedBefore = this.drops.sendRefused;
    for (let index = 0; index < datagrams; index++) if (!this.#sendAlone()) return false;

    const onlyGsoFailed = datagrams > 1 && this.drops.sendRefused === refusedBefore;
    // A run that had to be fragmented says nothing about the device.
    if (onlyGsoFailed && (code === 'EIO' || (code === 'EINVAL' && !this.#mayFragment))) {
      this.mode = 'mmsg';
      this.#queue.maxRun = 1;
    }
    return true;
  }

  /** Sends or gives up the first datagram. Returns false if the socket's buffer is full. */
  #sendAlone(): boolean {
    const run = this.#queue.run(0);
    this.#describe(0, run, run.segment);
    for (let attempt = 1; ; attempt++) {
      if (this.#sendMessages(1) > 0) {
        this.datagramsSent++;
        break;
      }
      const code = errnoName(errno());
      if (code === 'EAGAIN') return false;
      if (code === 'ENOBUFS') {
        this.drops.deviceQueueFull++;
        break;
      }
      // A send also fails, once, for an ICMP error that an earlier datagram caused.
      if ((this.#socket.collectErrors() || attempt === 1) && attempt < MAX_ATTEMPTS) continue;
      this.drops.sendRefused++;
      this.#socket.report(deliveryError(code, run.peer, true));
      break;
    }
    this.#queue.shiftDatagram();
    return true;
  }

  #allowFragments(allowed: boolean): void {
    if (allowed === this.#mayFragment || this.#socket.isShared) return;
    const mode = allowed ? C.PMTUDISC_WANT : C.PMTUDISC_PROBE;
    const { family } = this.#socket.local;
    setIpOption(this.#fd, family, [C.IP_MTU_DISCOVER, C.IPV6_MTU_DISCOVER], mode, "set don't-fragment");
    this.#mayFragment = allowed;
  }
}
