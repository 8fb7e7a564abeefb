/** A request for a checksum lies in front of its frame, as AF_XDP's `struct xsk_tx_metadata`, and so waits with it. */
import { finish, sum } from '../checksum/index.ts';
import { writeU16 } from '../common/bytes.ts';

export const METADATA_LENGTH = 24;
/** Counted from the frame. The fields are little-endian. */
const FLAGS = -METADATA_LENGTH;
const START = FLAGS + 8;
const FIELD = FLAGS + 10;
const FLAG_CHECKSUM = 1 << 1;

/** Leaves a frame's transport checksum to the NIC. */
export class ChecksumOffload {
  readonly #view: DataView;

  constructor(memory: Uint8Array) {
    this.#view = new DataView(memory.buffer, memory.byteOffset, memory.length);
  }

  /**
   * Has a reserved frame summed from `start` to its end, and the checksum written `field` bytes after `start`.
   * Put the pseudo-header's sum there first.
   */
  request(frame: number, start: number, field: number): void {
    this.#view.setUint8(frame + FLAGS, FLAG_CHECKSUM);
    this.#view.setUint16(frame + START, start, true);
    this.#view.setUint16(frame + FIELD, field, true);
  }

  /** Takes the request back, and whatever else lay in its place. */
  clear(frame: number): void {
    this.#view.setFloat64(frame + FLAGS, 0);
  }

  /** Whether a frame of this length holds the field that its request names, if it has one. */
  fits(frame: number, length: number): boolean {
    return !this.#isRequested(frame) || this.#start(frame) + this.#field(frame) + 2 <= length;
  }

  /** Does to the copy at `(bytes, at)` what the NIC will do to the frame. */
  finishCopy(frame: number, length: number, bytes: Uint8Array, at: number): void {
    if (!this.#isRequested(frame)) return;
    const start = this.#start(frame);
    writeU16(
      bytes,
      at + start + this.#field(frame),
      finish(sum(bytes, at + start, length - start)) || 0xffff,
    );
  }

  #isRequested(frame: number): boolean {
    return this.#view.getUint8(frame + FLAGS) === FLAG_CHECKSUM;
  }

  #start(frame: number): number {
    return this.#view.getUint16(frame + START, true);
  }

  #field(frame: number): number {
    return this.#view.getUint16(frame + FIELD, true);
  }
}
