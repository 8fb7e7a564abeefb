/** An array of struct mmsghdr, as 64-bit Linux lays it out. Positions count 32-bit words. */
import { addressOf } from '../../../shim/ffi.ts';
import { SOCKADDR_LENGTH } from './sockaddr.ts';

const HEADER_WORDS = 16;
const NAME_POINTER = 0;
const NAME_LENGTH = 2;
const IOV_POINTER = 4;
const IOV_COUNT = 6;
const CONTROL_POINTER = 8;
const CONTROL_LENGTH = 10;
const RECEIVED_LENGTH = 14;

/** What a header points to: one iovec, a sockaddr and control messages. */
const BODY_WORDS = 64;
const IOV_LENGTH = 2;
const NAME = 4;
const CONTROL = 12;
const CONTROL_CAPACITY = (BODY_WORDS - CONTROL) * 4;

/** struct cmsghdr. */
export const CMSG_LEVEL = 2;
export const CMSG_TYPE = 3;
export const CMSG_DATA = 4;

export class MessageTable {
  readonly words: Int32Array;
  /** The same memory as `words`. */
  readonly bytes: Buffer;
  /** Of the first header. */
  readonly address: number;
  readonly #bodies: number;

  constructor(capacity: number) {
    this.words = new Int32Array(capacity * (HEADER_WORDS + BODY_WORDS));
    this.bytes = Buffer.from(this.words.buffer);
    this.address = addressOf(this.words);
    this.#bodies = capacity * HEADER_WORDS;
    for (let index = 0; index < capacity; index++) {
      const header = index * HEADER_WORDS;
      this.#setPointer(header + NAME_POINTER, this.address + 4 * this.name(index));
      this.#setPointer(header + IOV_POINTER, this.address + 4 * this.#body(index));
      this.#setPointer(header + CONTROL_POINTER, this.address + 4 * this.control(index));
      this.words[header + IOV_COUNT] = 1;
      this.prepareToReceive(index);
    }
  }

  name(index: number): number {
    return this.#body(index) + NAME;
  }

  control(index: number): number {
    return this.#body(index) + CONTROL;
  }

  controlEnd(index: number): number {
    return this.control(index) + (this.words[index * HEADER_WORDS + CONTROL_LENGTH] >> 2);
  }

  setControlEnd(index: number, end: number): void {
    this.words[index * HEADER_WORDS + CONTROL_LENGTH] = 4 * (end - this.control(index));
  }

  /** Where the control message after the one at `at` starts. */
  nextControl(at: number): number {
    return at + (((this.words[at] + 7) >> 3) << 1);
  }

  /** Writes the header of a control message that has `length` bytes of data. */
  startControl(at: number, level: number, type: number, length: number): void {
    const { words } = this;
    words[at] = 4 * CMSG_DATA + length;
    words[at + 1] = 0;
    words[at + CMSG_LEVEL] = level;
    words[at + CMSG_TYPE] = type;
  }

  setData(index: number, address: number, length: number): void {
    const iovec = this.#body(index);
    this.#setPointer(iovec, address);
    this.words[iovec + IOV_LENGTH] = length;
  }

  /** As recvmmsg left it. */
  receivedLength(index: number): number {
    return this.words[index * HEADER_WORDS + RECEIVED_LENGTH];
  }

  /** Restores the two capacities that receiving overwrites with lengths. */
  prepareToReceive(index: number): void {
    this.words[index * HEADER_WORDS + NAME_LENGTH] = SOCKADDR_LENGTH;
    this.words[index * HEADER_WORDS + CONTROL_LENGTH] = CONTROL_CAPACITY;
  }

  #body(index: number): number {
    return this.#bodies + index * BODY_WORDS;
  }

  #setPointer(at: number, address: number): void {
    this.words[at] = address;
    this.words[at + 1] = address / 2 ** 32;
  }
}
