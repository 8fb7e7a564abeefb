import { uninitialised } from '../../common/buffer-pool.ts';
import { CE, NOT_ECT } from '../../common/ecn.ts';
import { TAG_LENGTH } from '../../crypto/provider.ts';
import type { DatagramBatch } from '../../socket/contract.ts';
import { STREAM, STREAM_HAS_LENGTH, STREAM_HAS_OFFSET } from '../wire/frames.ts';
import { FIXED_BIT, NUMBER_LENGTH_BITS, SHORT_HEADER_LENGTH } from '../wire/header.ts';
import { readPacketNumber } from '../wire/packet-number.ts';
import { readVarint, varintLengthAt } from '../wire/varint.ts';
import type { PacketKeys } from './packet-keys.ts';

/** Shorter packets are not those of a sender with plenty to send. */
const MIN_PAYLOAD = 1000;
const MAX_FRAME_HEADER = 16;
const NO_DATA = -1;

/** Whether an opened payload starts as those of a train do. */
export function couldLeadTrain(bytes: Uint8Array, start: number, end: number): boolean {
  return end - start >= MIN_PAYLOAD && (bytes[start] & ~STREAM_HAS_LENGTH) === (STREAM | STREAM_HAS_OFFSET);
}

/**
 * Opens packets that follow each other, and each carry the next bytes of one stream and nothing else, so that
 * those bytes lie end to end. The batch stays as it was, and no state of the connection changes.
 */
export class IncomingTrain {
  readonly bytes = uninitialised(128 << 10);
  /** The stream's bytes, and the offset of the first. */
  start = 0;
  end = 0;
  streamId = 0;
  offset = 0;
  /** The datagrams: how many, their size in all, and the ECN field that they share. */
  count = 0;
  size = 0;
  ecn = NOT_ECT;

  readonly #view = new DataView(this.bytes.buffer);

  /** Takes datagrams whose header protection is off, from packet number `first`. False if it took none. */
  open(batch: DatagramBatch, from: number, to: number, keys: PacketKeys, first: number): boolean {
    const { bytes, offsets, lengths, peers, ecn } = batch;
    const view = this.#view;
    this.ecn = ecn === undefined ? NOT_ECT : ecn[from];
    this.count = this.size = 0;
    this.end = MAX_FRAME_HEADER;
    if (this.ecn === CE) return false;

    for (let index = from, frameHeader = 0; index < to; index++) {
      if (peers[index] !== peers[from] || (ecn !== undefined && ecn[index] !== this.ecn)) break;
      const start = offsets[index];
      const numberLength = (bytes[start] & NUMBER_LENGTH_BITS) + 1;
      const number = readPacketNumber(bytes, start + SHORT_HEADER_LENGTH, numberLength, first - 1);
      const payloadStart = start + SHORT_HEADER_LENGTH + numberLength;
      const payloadEnd = start + lengths[index] - TAG_LENGTH;
      const frameAt = this.end - frameHeader;
      const frameEnd = frameAt + payloadEnd - payloadStart;
      if (frameEnd > this.bytes.length) break;

      // The frame's header lands on the end of the bytes before it, which are then put back.
      const tail = this.end - MAX_FRAME_HEADER;
      const a = view.getInt32(tail);
      const b = view.getInt32(tail + 4);
      const c = view.getInt32(tail + 8);
      const d = view.getInt32(tail + 12);
      // RFC 9001 §9.5: nothing depends on the number or the phase until the packet has proved authentic.
      const isNext =
        keys.read.open(bytes, start, payloadStart, payloadEnd, number, this.bytes, frameAt) &&
        number === first + this.count &&
        (bytes[start] & ~NUMBER_LENGTH_BITS) === (FIXED_BIT | keys.phase);
      const dataAt = isNext ? this.#joinFrame(frameAt, frameEnd) : NO_DATA;
      view.setInt32(tail, a);
      view.setInt32(tail + 4, b);
      view.setInt32(tail + 8, c);
      view.setInt32(tail + 12, d);
      if (dataAt === NO_DATA) break;

      frameHeader = dataAt - frameAt;
      this.end = frameEnd;
      this.size += lengths[index];
      this.count++;
    }
    return this.count > 0;
  }

  /** Returns where the data starts, if the payload is one STREAM frame that goes on where the train ends. */
  #joinFrame(start: number, end: number): number {
    const { bytes } = this;
    if (!couldLeadTrain(bytes, start, end)) return NO_DATA;
    let at = start + 1;
    const streamId = readVarint(bytes, at);
    at += varintLengthAt(bytes[at]);
    const offset = readVarint(bytes, at);
    at += varintLengthAt(bytes[at]);
    if (bytes[start] & STREAM_HAS_LENGTH) {
      const length = readVarint(bytes, at);
      at += varintLengthAt(bytes[at]);
      if (at + length !== end) return NO_DATA;
    }
    if (at - start > MAX_FRAME_HEADER) return NO_DATA;
    if (this.count === 0) {
      this.streamId = streamId;
      this.offset = offset;
      return (this.start = at);
    }
    const follows = at === this.end && streamId === this.streamId && offset === this.offset + at - this.start;
    return follows ? at : NO_DATA;
  }
}
