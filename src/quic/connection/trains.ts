/**
 * A train is a run of full packets that each carry the next bytes of one stream, and nothing else. Its bytes are
 * copied, counted and recorded once. Only the headers and the sealing are left for each packet.
 */
import { uninitialised } from '../../common/buffer-pool.ts';
import { CE, ECT_0, NOT_ECT } from '../../common/ecn.ts';
import { TAG_LENGTH } from '../../crypto/provider.ts';
import { type DatagramBatch, NO_SLOT } from '../../socket/contract.ts';
import { APPLICATION } from '../../tls/session.ts';
import { ACK_ELICITING, ECN_MARKED, IN_FLIGHT } from '../recovery/sent-packets.ts';
import { STREAM, STREAM_HAS_LENGTH, STREAM_HAS_OFFSET } from '../wire/frames.ts';
import {
  FIXED_BIT,
  MaskBatch,
  MAX_MASK_BATCH,
  NUMBER_LENGTH_BITS,
  packetNumberLength,
  readPacketNumber,
  SHORT_HEADER_LENGTH,
  writePacketNumber,
  writeShortHeader,
} from '../wire/header.ts';
import { readVarint, varintLength, varintLengthAt, writeVarint } from '../wire/varint.ts';
import type { Connection } from './connection.ts';
import { PacketDraft } from './packet-draft.ts';
import type { PacketKeys } from './packet-keys.ts';
import type { Path } from './paths.ts';

/** The train's bytes, end to end. A frame's header is written over the end of the bytes sealed before it. */
const plain = uninitialised(128 << 10);
const masks = new MaskBatch();
const contents = new PacketDraft();

/** Sends up to `room` packets of the scheduler's current stream, and returns how many. */
export function sendTrain(connection: Connection, path: Path, room: number, now: number): number {
  const { outbox, recovery } = connection;
  const { scheduler } = connection.streams;
  const space = connection.spaces[APPLICATION];
  const { size } = recovery.mtu;
  const fitting = Math.min(room, MAX_MASK_BATCH, Math.floor(plain.length / size));
  // Packets are sealed before they are recorded. If that failed, the CONNECTION_CLOSE would reuse a nonce.
  const most = Math.min(fitting, recovery.countSendable(size), space.sent.room);
  if (most <= 0 || recovery.ecn.state === 'testing' || !path.destination) return 0;

  const half = scheduler.current!;
  const { id } = half.stream;
  const offset = half.newOffset;
  const destinationId = path.destination.id;
  const first = space.sent.next;
  const numberLength = packetNumberLength(first + most - 1, space.sent.largestAcked);
  const frameHeader = 1 + varintLength(id) + varintLength(offset);
  const length = size - (1 + destinationId.length + numberLength) - frameHeader - TAG_LENGTH;
  const wanted = Math.min(most, scheduler.countFrames(length));
  if (wanted <= 0 || varintLength(offset + (wanted - 1) * length) !== varintLength(offset)) return 0;
  half.copyNew(wanted * length, plain, frameHeader);

  const { socket, peer } = path;
  const bytes = socket.sendBuffer;
  const { phase, write: cipher, writeHeader } = space.keys!;
  const ecn = recovery.ecn.state === 'capable' ? ECT_0 : NOT_ECT;
  let count = 0;
  for (let start; count < wanted && (start = outbox.reserve(socket, peer)) !== NO_SLOT; count++) {
    const numberAt = writeShortHeader(bytes, start, phase, destinationId);
    bytes[start] |= numberLength - 1;
    const payloadStart = writePacketNumber(bytes, numberAt, first + count, numberLength);
    const frameAt = count * length;
    plain[frameAt] = STREAM | STREAM_HAS_OFFSET;
    writeVarint(plain, writeVarint(plain, frameAt + 1, id), offset + frameAt);
    cipher.seal(bytes, start, payloadStart, start + size - TAG_LENGTH, first + count, plain, frameAt);
    outbox.commit(socket, size, ecn);
    masks.add(bytes, start, numberAt);
  }
  if (count === 0) return 0;
  masks.protect(bytes, writeHeader);
  path.onSent(count * size);

  contents.flags = IN_FLIGHT | ACK_ELICITING | (ecn === NOT_ECT ? 0 : ECN_MARKED);
  contents.stream = half;
  contents.streamOffset = offset;
  contents.streamLength = length;
  if (ecn !== NOT_ECT) recovery.ecn.countMarked(count);
  scheduler.onFramesSent(count, length);
  recovery.onPacketSent(space, contents, size, now, count);
  contents.stream = undefined;
  return count;
}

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
