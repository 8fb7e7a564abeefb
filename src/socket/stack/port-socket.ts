import { isExiting } from '../../../shim/thread.ts';
import { checkInteger } from '../../common/arguments.ts';
import type { Device } from '../../device/device.ts';
import { StackPeer } from '../../stack/peer.ts';
import type { Port, PortOptions, Refusal } from '../../stack/port.ts';
import type { Stack } from '../../stack/stack.ts';
import { BaseSocket } from '../base.ts';
import { type DatagramBatch, NO_SLOT, type Peer, type SocketStats } from '../contract.ts';
import { checkEcn, checkPayload, deliveryError, foreignPeerError, noSlotError } from '../errors.ts';
import type { StackDriver } from './driver.ts';

/** Ethernet with two tags, IPv4 and UDP. */
const LONGEST_HEADERS = 50;
/** The device's counters that stand for lost frames, beside those whose names end in `Drops`. */
const DEVICE_DROPS = [
  'oversized',
  'filtered',
  'framesRefused',
  'rxDropped',
  'rxRingFull',
  'txInvalidDescriptors',
];

/** What a stack and its device have counted, for all their ports. */
export function linkStats(
  stack: Stack,
  device: Device,
): Pick<SocketStats, 'systemCalls' | 'drops' | 'counters'> {
  const { drops, counters } = stack.stats();
  const { systemCalls = 0, ...others } = device.stats();
  for (const [name, value] of Object.entries(others)) {
    if (DEVICE_DROPS.includes(name) || name.endsWith('Drops')) drops[name] = (drops[name] ?? 0) + value;
    else counters[name] = value;
  }
  return { systemCalls, drops, counters };
}

/** A port of a stack as a socket, whatever the device is. */
export abstract class PortSocket extends BaseSocket {
  readonly carriesEcn = true;
  readonly sendBuffer: Uint8Array;
  readonly batchSize: number;

  protected readonly port: Port;
  protected datagramsReceived = 0;
  protected sendRefused = 0;
  readonly #driver: StackDriver;
  readonly #slotSize: number;

  constructor(stack: Stack, driver: StackDriver, device: Device, options: Omit<PortOptions, 'listener'>) {
    super();
    this.sendBuffer = device.memory;
    this.batchSize = options.batchSize;
    this.#driver = driver;
    this.#slotSize = device.frameCapacity - LONGEST_HEADERS;
    this.port = stack.bind({
      ...options,
      listener: {
        onBatch: (batch) => this.deliver(batch),
        onDrain: () => this.drain(),
        onUndelivered: (code, peer) => this.report(deliveryError(code, peer, false)),
        onUnsent: (code, peer, payload, ecn) => {
          if (this.sendAnotherWay?.(code, peer, payload, ecn)) return;
          this.sendRefused++;
          this.report(deliveryError(code, peer, true));
        },
      },
    });
  }

  /** Is offered each datagram that the stack cannot send, and returns whether it took it. */
  protected sendAnotherWay?(code: Refusal, peer: StackPeer, payload: Uint8Array, ecn: number): boolean;

  maxPayload(peer: Peer): number {
    return this.port.maxPayload(this.#checkPeer(peer));
  }

  reserve(peer: Peer): number {
    if (!this.takesDatagrams()) return NO_SLOT;
    const slot = this.port.reserve(this.#checkPeer(peer));
    if (slot === NO_SLOT) this.#driver.noteWaiting(this.port);
    return slot;
  }

  commit(length: number, ecn = 0): void {
    if (length >>> 0 !== length || length > this.#slotSize) checkInteger('length', length, 0, this.#slotSize);
    checkEcn(ecn);
    if (!this.port.commit(length, ecn) && !this.closed) throw noSlotError();
  }

  send(peer: Peer, bytes: Uint8Array, offset: number, length: number, ecn = 0): boolean {
    checkEcn(ecn);
    const payload = checkPayload(bytes, offset, length);
    if (!this.takesDatagrams()) return false;
    if (this.port.send(this.#checkPeer(peer), payload, ecn)) return true;
    this.#driver.noteWaiting(this.port);
    return false;
  }

  flush(): void {
    if (!this.closed) this.#driver.flush(this.port);
  }

  protected takesDatagrams(): boolean {
    return !this.closed;
  }

  protected deliver(batch: DatagramBatch): void {
    if (this.closed || batch.count === 0 || isExiting()) return;
    this.datagramsReceived += batch.count;
    this.emit(this.onBatch, batch);
  }

  protected drain(): void {
    if (!isExiting()) this.emit(this.onDrain, undefined);
  }

  #checkPeer(peer: Peer): StackPeer {
    if (StackPeer.belongsTo(peer, this.port)) return peer;
    throw foreignPeerError(peer);
  }
}
