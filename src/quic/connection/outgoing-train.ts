/**
 * A train is a run of full packets that each carry the next bytes of one stream, and nothing else. Its bytes are
 * copied, counted and recorded once. Only the headers and the sealing are left for each packet.
 */
import { uninitialised } from '../../common/buffer-pool.ts';
import { ECT_0, NOT_ECT } from '../../common/ecn.ts';
import { TAG_LENGTH } from '../../crypto/provider.ts';
import { NO_SLOT } from '../../socket/contract.ts';
import type { Recovery } from '../recovery/recovery.ts';
import { ACK_ELICITING, ECN_MARKED, IN_FLIGHT } from '../recovery/sent-packets.ts';
import type { SendScheduler } from '../streams/send-scheduler.ts';
import { STREAM, STREAM_HAS_OFFSET } from '../wire/frames.ts';
import { MaskBatch, MAX_MASK_BATCH } from '../wire/header-protection.ts';
import { writeShortHeader } from '../wire/header.ts';
import { packetNumberLength, writePacketNumber } from '../wire/packet-number.ts';
import { varintLength, writeVarint } from '../wire/varint.ts';
import type { Outbox } from './outbox.ts';
import { PacketDraft } from './packet-draft.ts';
import type { PacketSpace } from './packet-space.ts';
import type { Path } from './path.ts';

/** The train's bytes, end to end. A frame's header is written over the end of the bytes sealed before it. */
const plain = uninitialised(128 << 10);
const masks = new MaskBatch();
const contents = new PacketDraft();

/** Sends up to `room` packets of the scheduler's current stream, and returns how many. */
export function sendTrain(
  outbox: Outbox,
  path: Path,
  space: PacketSpace,
  scheduler: SendScheduler,
  recovery: Recovery,
  room: number,
  now: number,
): number {
  const { size } = recovery.mtu;
  const fitting = Math.min(room, MAX_MASK_BATCH, Math.floor(plain.length / size));
  // Packets are sealed before they are recorded. If that failed, the CONNECTION_CLOSE would reuse a nonce.
  const most = Math.min(fitting, recovery.countSendable(size), space.sent.room);
  if (most <= 0 || recovery.ecn.state === 'testing' || !path.destination) return 0;

  const stream = scheduler.current!;
  const { id, newOffset: offset } = stream;
  const destinationId = path.destination.id;
  const first = space.sent.next;
  const numberLength = packetNumberLength(first + most - 1, space.largestAcked);
  const frameHeader = 1 + varintLength(id) + varintLength(offset);
  const length = size - (1 + destinationId.length + numberLength) - frameHeader - TAG_LENGTH;
  const wanted = Math.min(most, scheduler.countFrames(length));
  if (wanted <= 0 || varintLength(offset + (wanted - 1) * length) !== varintLength(offset)) return 0;
  stream.copyNew(wanted * length, plain, frameHeader);

  const bytes = path.socket.sendBuffer;
  const { phase, write: cipher, writeHeader } = space.keys!;
  const ecn = recovery.ecn.state === 'capable' ? ECT_0 : NOT_ECT;
  let count = 0;
  for (let start; count < wanted && (start = outbox.reserve(path)) !== NO_SLOT; count++) {
    const numberAt = writeShortHeader(bytes, start, phase, destinationId);
    bytes[start] |= numberLength - 1;
    const payloadStart = writePacketNumber(bytes, numberAt, first + count, numberLength);
    const frameAt = count * length;
    plain[frameAt] = STREAM | STREAM_HAS_OFFSET;
    writeVarint(plain, writeVarint(plain, frameAt + 1, id), offset + frameAt);
    cipher.seal(bytes, start, payloadStart, start + size - TAG_LENGTH, first + count, plain, frameAt);
    outbox.commit(path, size, ecn);
    masks.add(bytes, start, numberAt);
  }
  if (count === 0) return 0;
  masks.protect(bytes, writeHeader);

  contents.flags = IN_FLIGHT | ACK_ELICITING | (ecn === NOT_ECT ? 0 : ECN_MARKED);
  contents.stream = stream;
  contents.streamOffset = offset;
  contents.streamLength = length;
  if (ecn !== NOT_ECT) recovery.ecn.countMarked(count);
  scheduler.onFramesSent(count, length);
  recovery.onPacketSent(space, contents, size, now, count);
  contents.stream = undefined;
  return count;
}
