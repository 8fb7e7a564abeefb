/** A shaped device on a virtual clock. Each flow is a UDP source port. */
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import { shape } from '../../src/qdisc/shaper.ts';
import { put, Recorder } from '../device/recorder.ts';
import { inFrame, packet } from '../filter/packets.ts';

const HEADERS = 34;

export class ShapedLink {
  now = 0;
  /** What left the device, in order. `delay` lasts until its last bit is on a wire that runs at `rate`. */
  sent = [];
  #offered = new Map();
  #nextId = 0;
  #wireFreeAt = 0;

  constructor(options, { frames, salt = 1 } = {}) {
    this.wire = new Recorder(frames);
    this.device = shape(this.wire, options, () => this.now, salt);
    this.wire.onSend = (frame) => {
      const { identification, tos, checksum } = ipv4.parse(eth.parse(frame).payload);
      const offer = this.#offered.get(identification);
      const { length } = frame;
      this.#wireFreeAt = Math.max(this.#wireFreeAt, this.now) + (length * 8000) / (options.rate ?? Infinity);
      this.sent.push({
        ...offer,
        length,
        tos,
        checksum,
        leftAt: this.now,
        delay: this.#wireFreeAt - offer.at,
      });
    };
  }

  /** Commits a frame without asking `admits`. */
  push(port, { length = 1514, tags, ...fields } = {}) {
    const id = this.#nextId++;
    const identification = id & 0xffff;
    this.#offered.set(identification, { id, port, at: this.now });
    const ip = packet({ fromPort: port, size: length - HEADERS, identification, ...fields });
    return put(this.device, inFrame(ip, tags));
  }

  /** Commits frames as a socket does, for as long as it is let. Returns how many. */
  fill(port, fields) {
    let count = 0;
    while (this.device.admits(port) && this.push(port, fields)) count++;
    return count;
  }

  /** Flushes every `step` milliseconds, each time after `offer`. */
  run(durationMs, offer = () => {}, step = 1) {
    for (const end = this.now + durationMs; this.now < end; this.now += step) {
      offer();
      this.device.flush();
    }
  }

  drain() {
    while (!this.device.flush()) this.now++;
  }

  from(port) {
    return this.sent.filter((frame) => frame.port === port);
  }
}

export const bytesOf = (frames) => frames.reduce((sum, { length }) => sum + length, 0);

export function percentile(frames, fraction) {
  return frames.map(({ delay }) => delay).sort((a, b) => a - b)[Math.ceil(frames.length * fraction) - 1];
}
