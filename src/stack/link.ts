import { EMPTY, copyOf } from '../common/bytes.ts';
import { type Device, NO_FRAME } from '../device/device.ts';
import * as eth from '../eth/index.ts';
import { Counters, type LinkConfig } from './config.ts';

/** The device and its present configuration: what every part of the stack shares. */
export class Link {
  readonly device: Device;
  readonly memory: Uint8Array;
  readonly counters = new Counters();
  mac = EMPTY;
  mtu = 0;
  /** Changes whenever flows are out of date. */
  epoch = 0;
  /** The time of the call into the stack that is under way. */
  now = 0;

  constructor(device: Device) {
    this.device = device;
    this.memory = device.memory;
  }

  configure({ mac, mtu }: LinkConfig): void {
    this.mac = mac;
    this.mtu = Math.min(mtu, this.device.frameCapacity - eth.HEADER_LENGTH - eth.MAX_TAGS * eth.TAG_LENGTH);
    this.epoch++;
  }

  /** All of them, or none. */
  reserveFrames(count: number): number[] | undefined {
    const frames: number[] = [];
    while (frames.length < count) {
      const frame = this.device.reserve();
      if (frame === NO_FRAME) return void this.releaseFrames(frames);
      frames.push(frame);
    }
    return frames;
  }

  releaseFrames(frames: readonly number[]): void {
    for (const frame of frames) this.device.release(frame);
  }
}

/** The way back to the sender of a tagged frame. The host's routes and neighbours say nothing of its VLAN. */
export class VlanPath {
  readonly mac: Uint8Array;
  readonly tags: Uint8Array;

  private constructor(frame: Uint8Array, at: number) {
    this.mac = copyOf(frame, at + eth.SOURCE, at + eth.SOURCE + eth.MAC_LENGTH);
    this.tags = copyOf(frame, at + eth.TAGS, at + eth.TAGS + eth.headerLength(frame, at) - eth.HEADER_LENGTH);
  }

  /** Undefined for a frame with no tags. */
  static of(frame: Uint8Array, at: number): VlanPath | undefined {
    return eth.headerLength(frame, at) === eth.HEADER_LENGTH ? undefined : new VlanPath(frame, at);
  }

  static matches(path: VlanPath | undefined, frame: Uint8Array, at: number): boolean {
    const tagsLength = eth.headerLength(frame, at) - eth.HEADER_LENGTH;
    if (path === undefined) return tagsLength === 0;
    if (path.tags.length !== tagsLength || !eth.isMac(frame, at + eth.SOURCE, path.mac)) return false;
    for (let index = 0; index < tagsLength; index++)
      if (path.tags[index] !== frame[at + eth.TAGS + index]) return false;
    return true;
  }
}
