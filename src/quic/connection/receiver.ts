import { copyOf, equalBytes } from '../../common/bytes.ts';
import type { DatagramBatch, DatagramSocket, Peer } from '../../socket/contract.ts';
import { type PayloadCipher, SAMPLE_LENGTH, TAG_LENGTH } from '../../crypto/provider.ts';
import type { DropReason, Drops } from '../trace/drops.ts';
import { violation } from '../errors.ts';
import { MAX_EARLY_PACKETS } from '../wire/limits.ts';
import { APPLICATION, HANDSHAKE, INITIAL } from '../../tls/session.ts';
import { ELICITS_ACK, NOT_PROBING, parseFrames } from '../wire/frame-parser.ts';
import { MaskBatch, SAMPLE_OFFSET } from '../wire/header-protection.ts';
import * as Header from '../wire/header.ts';
import { readPacketNumber } from '../wire/packet-number.ts';
import type { Tracer } from '../trace/tracer.ts';
import type { IdRouter, IssuedId } from './connection-ids.ts';
import type { IdleTimer } from './idle-timer.ts';
import { FrameDispatch, type FrameTargets } from './frame-dispatch.ts';
import { couldLeadTrain, IncomingTrain } from './incoming-train.ts';
import type { PacketKeys } from './packet-keys.ts';
import type { PacketSpace } from './packet-space.ts';
import type { Path } from './path.ts';

const { SHORT_HEADER_LENGTH } = Header;
/** RFC 9001 §5.4.2: anything shorter has no whole sample. */
export const MIN_SHORT_PACKET = SHORT_HEADER_LENGTH + SAMPLE_OFFSET + SAMPLE_LENGTH;

const masks = new MaskBatch();
const train = new IncomingTrain();

function isZeroRtt(space: PacketSpace, firstByte: number): boolean {
  return space.level === APPLICATION && Header.isLongHeader(firstByte);
}

/** What opening packets needs of a connection. */
export interface ReceiverContext extends FrameTargets {
  readonly closed: boolean;
  readonly router: IdRouter;
  readonly tracer: Tracer | undefined;
  readonly drops: Drops;
  readonly idle: IdleTimer;
}

/** Takes datagrams apart into packets, and opens them in place (RFC 9000 §12, RFC 9001 §5). */
export class Receiver {
  packetsReceived = 0;

  readonly #connection: ReceiverContext;
  readonly #dispatch: FrameDispatch;
  /** Packets that overtook the ones that bring their keys (RFC 9001 §5.7). */
  #early: {
    readonly space: PacketSpace;
    readonly packet: Uint8Array;
    readonly numberAt: number;
    readonly ecn: number;
  }[] = [];
  #forgeries = 0;
  /** A packet that turns out to be in no train is opened twice, so one is tried only when it is likely. */
  #expectsTrain = false;

  // Where the datagram in hand came from. The path is undefined for a new address.
  #socket: DatagramSocket;
  #peer: Peer;
  #path: Path | undefined;
  #ecn = 0;

  constructor(connection: ReceiverContext) {
    this.#connection = connection;
    this.#dispatch = new FrameDispatch(connection);
    this.#path = connection.paths.active;
    this.#socket = this.#path.socket;
    this.#peer = this.#path.peer;
  }

  /** The bulk case: datagrams that are each one 1-RTT packet, long enough, and for the same ID. */
  handleShortPackets(
    socket: DatagramSocket,
    batch: DatagramBatch,
    from: number,
    to: number,
    id: IssuedId,
    now: number,
  ): void {
    const { bytes, offsets, lengths, peers, ecn } = batch;
    const { spaces, handshake } = this.#connection;
    const space = spaces[APPLICATION];
    if (!handshake.isEstablished) {
      for (let index = from; index < to; index++) this.handleDatagram(socket, batch, index, id, now);
      return;
    }
    for (let index = from; index < to; index++)
      masks.add(bytes, offsets[index], offsets[index] + SHORT_HEADER_LENGTH);
    masks.unprotect(bytes, space.keys!.readHeader);

    this.#dispatch.arrivedOn = id;
    for (let index = from; index < to; index++) {
      if (this.#expectsTrain && this.#takeTrain(socket, batch, index, to, now)) {
        index += train.count - 1;
        continue;
      }
      if (!this.#admit(socket, peers[index], lengths[index])) continue;
      const start = offsets[index];
      this.#ecn = ecn === undefined ? 0 : ecn[index];
      this.#open(space, bytes, start, start + SHORT_HEADER_LENGTH, start + lengths[index], undefined, now);
    }
  }

  /** Any datagram, which may hold several packets (RFC 9000 §12.2). */
  handleDatagram(
    socket: DatagramSocket,
    batch: DatagramBatch,
    index: number,
    id: IssuedId | undefined,
    now: number,
  ): void {
    const { bytes } = batch;
    const size = batch.lengths[index];
    if (!this.#admit(socket, batch.peers[index], size)) return;
    this.#dispatch.arrivedOn = id;
    const end = batch.offsets[index] + size;
    let firstId: Uint8Array | undefined;

    // Some senders pad a datagram with zeros after its last packet.
    for (let at = end - size; at < end && !(firstId && bytes[at] === 0) && !this.#connection.closed;) {
      this.#ecn = batch.ecn?.[index] ?? 0;
      if (!Header.isLongHeader(bytes[at])) {
        this.#handlePacket(
          this.#connection.spaces[APPLICATION],
          bytes,
          at,
          at + SHORT_HEADER_LENGTH,
          end,
          now,
        );
        return;
      }
      const header = Header.parseLongHeader(bytes, at, end);
      if (!header) return this.#drop('malformed');
      firstId ??= header.destinationId;
      if (equalBytes(header.destinationId, firstId)) this.#handleLongPacket(header, bytes, at, size, now);
      else this.#drop('wrongConnectionId');
      this.#retryEarlyPackets(now);
      at = header.end;
    }
  }

  /** Does for the packets of a train, at once, what `#open` does for one. False if none starts at `from`. */
  #takeTrain(socket: DatagramSocket, batch: DatagramBatch, from: number, to: number, now: number): boolean {
    const { spaces, paths, recovery, idle, closed } = this.#connection;
    const space = spaces[APPLICATION];
    const path = paths.active;
    const first = space.received.largest + 1;
    this.#expectsTrain =
      !closed &&
      paths.find(socket, batch.peers[from]) === path &&
      train.open(batch, from, to, space.keys!, first);
    if (!this.#expectsTrain) return false;

    path.bytesReceived += train.size;
    this.packetsReceived += train.count;
    this.#onOpened(space, space.keys!.read, first, now);
    this.#dispatch.onStream(train.streamId, train.offset, train.bytes, train.start, train.end, false);
    paths.onNewestPacket(path, this.#dispatch.arrivedOn, now);
    space.received.add(first, true, recovery.rtt.minimum, now, train.ecn, train.count);
    idle.onReceived(now);
    return true;
  }

  #retryEarlyPackets(now: number): void {
    while (this.#early.length > 0 && !this.#connection.closed) {
      const index = this.#early.findIndex(({ space, packet }) => !this.#awaitsKeys(space, packet[0]));
      if (index < 0) return;
      const [{ space, packet, numberAt, ecn }] = this.#early.splice(index, 1);
      this.#ecn = ecn;
      this.#path = this.#connection.paths.active;
      this.#handlePacket(space, packet, 0, numberAt, packet.length, now);
    }
  }

  /** Notes where a datagram came from. Returns false if it is not to be read. */
  #admit(socket: DatagramSocket, peer: Peer, size: number): boolean {
    const { paths, closing } = this.#connection;
    const path = (this.#path = paths.find(socket, peer));
    if (path) {
      path.bytesReceived += size;
    } else if (paths.acceptsNewAddress) {
      this.#socket = socket;
      this.#peer = peer;
    } else {
      this.#drop('unknownAddress');
      return false;
    }
    if (!closing.isClosed) return true;
    closing.onLateDatagram();
    this.#drop('afterClose');
    return false;
  }

  #handleLongPacket(
    header: Header.LongHeader,
    bytes: Uint8Array,
    start: number,
    datagramSize: number,
    now: number,
  ): void {
    const { handshake, spaces, isServer } = this.#connection;
    if (header.version === Header.VERSION_NEGOTIATION) {
      if (!handshake.onVersionNegotiation(header, bytes)) this.#drop('unexpectedVersionNegotiation');
      return;
    }
    if (header.version !== Header.VERSION_1) return this.#drop('unsupportedVersion');
    switch (header.type) {
      case Header.LongType.RETRY:
        if (!handshake.onRetry(header, bytes.subarray(start, header.end))) this.#drop('unexpectedRetry');
        return;
      case Header.LongType.ZERO_RTT:
        if (!isServer) return this.#drop('zeroRtt');
        return this.#handlePacket(spaces[APPLICATION], bytes, start, header.numberAt, header.end, now);
      case Header.LongType.HANDSHAKE:
        return this.#handlePacket(
          spaces[HANDSHAKE],
          bytes,
          start,
          header.numberAt,
          header.end,
          now,
          header.sourceId,
        );
      default:
        if (isServer && datagramSize < Header.MIN_DATAGRAM_SIZE) return this.#drop('smallInitial');
        if (!isServer && header.token.length > 0) return this.#drop('invalidToken');
        return this.#handlePacket(
          spaces[INITIAL],
          bytes,
          start,
          header.numberAt,
          header.end,
          now,
          header.sourceId,
        );
    }
  }

  #keysFor(space: PacketSpace, firstByte: number): PacketKeys | undefined {
    const { handshake } = this.#connection;
    if (isZeroRtt(space, firstByte)) return handshake.early?.keys;
    return space.level !== APPLICATION || handshake.isEstablished ? space.keys : undefined;
  }

  /** A server has 0-RTT keys by the time that it has Handshake keys, or never. */
  #awaitsKeys(space: PacketSpace, firstByte: number): boolean {
    const awaited = isZeroRtt(space, firstByte) ? this.#connection.spaces[HANDSHAKE] : space;
    return !awaited.isDiscarded && !this.#keysFor(awaited, firstByte);
  }

  #handlePacket(
    space: PacketSpace,
    bytes: Uint8Array,
    start: number,
    numberAt: number,
    end: number,
    now: number,
    sourceId?: Uint8Array,
  ): void {
    if (numberAt + SAMPLE_OFFSET + SAMPLE_LENGTH > end) return this.#drop('tooShort');
    const keys = this.#keysFor(space, bytes[start]);
    if (!keys) {
      if (!this.#awaitsKeys(space, bytes[start]) || this.#early.length >= MAX_EARLY_PACKETS)
        return this.#drop(isZeroRtt(space, bytes[start]) ? 'zeroRtt' : 'noKeys');
      this.#early.push({
        space,
        packet: copyOf(bytes, start, end),
        numberAt: numberAt - start,
        ecn: this.#ecn,
      });
      return;
    }
    masks.add(bytes, start, numberAt);
    masks.unprotect(bytes, keys.readHeader);
    this.#open(space, bytes, start, numberAt, end, sourceId, now);
  }

  /** Takes a packet whose header protection is off. Nothing changes until it proves authentic. */
  #open(
    space: PacketSpace,
    bytes: Uint8Array,
    start: number,
    numberAt: number,
    end: number,
    sourceId: Uint8Array | undefined,
    now: number,
  ): void {
    const connection = this.#connection;
    const firstByte = bytes[start];
    const isOneRtt = !Header.isLongHeader(firstByte);
    const keys = isOneRtt ? space.keys! : this.#keysFor(space, firstByte)!;
    if (!(firstByte & Header.FIXED_BIT)) return this.#drop('malformed');
    const numberLength = (firstByte & Header.NUMBER_LENGTH_BITS) + 1;
    const number = readPacketNumber(bytes, numberAt, numberLength, space.received.largest);
    const payloadStart = numberAt + numberLength;
    const payloadEnd = end - TAG_LENGTH;

    const cipher = isOneRtt ? keys.readerFor(firstByte & Header.KEY_PHASE, number) : keys.read;
    if (!cipher.open(bytes, start, payloadStart, payloadEnd, number))
      return this.#onForgery(keys.limits.integrity, bytes, end);
    if (space.received.isDuplicate(number)) return this.#drop('duplicate');
    if (sourceId && !connection.handshake.acceptsSourceId(sourceId)) return this.#drop('wrongConnectionId');
    this.packetsReceived++;
    if (firstByte & (isOneRtt ? Header.SHORT_RESERVED_BITS : Header.LONG_RESERVED_BITS)) {
      throw violation('PROTOCOL_VIOLATION', 'reserved header bits are set');
    }
    if (isOneRtt) this.#onOpened(space, cipher, number, now);

    const dispatch = this.#dispatch;
    const path = this.#path ?? this.#addPath(end - start);
    dispatch.space = space;
    dispatch.path = path;
    dispatch.now = now;
    const early = (dispatch.isZeroRtt = isZeroRtt(space, firstByte));
    const { tracer } = connection;
    tracer?.packet('received', space.level, number, bytes.subarray(payloadStart, payloadEnd), now, early);
    this.#expectsTrain = !tracer && couldLeadTrain(bytes, payloadStart, payloadEnd);
    const traits = parseFrames(bytes, payloadStart, payloadEnd, isOneRtt || early, dispatch);

    if (traits & NOT_PROBING && isOneRtt && number > space.received.largest) {
      connection.paths.onNewestPacket(path, dispatch.arrivedOn, now);
    }
    space.received.add(number, (traits & ELICITS_ACK) !== 0, connection.recovery.rtt.minimum, now, this.#ecn);
    connection.idle.onReceived(now);
    if (space.level === HANDSHAKE) this.#afterHandshakePacket(path);
    else if (space.level === INITIAL) connection.handshake.early?.handOver();
  }

  #onOpened({ keys, sent }: PacketSpace, cipher: PayloadCipher, number: number, now: number): void {
    if (keys!.onOpened(cipher, number, sent.next))
      keys!.previousExpiresAt = now + 3 * this.#connection.recovery.probeTimeout;
  }

  #addPath(size: number): Path {
    const path = this.#connection.paths.addCandidate(this.#socket, this.#peer, this.#dispatch.arrivedOn);
    path.bytesReceived = size;
    return (this.#path = path);
  }

  /** RFC 9000 §8.1: only a client that read our Initial can make a Handshake packet. */
  #afterHandshakePacket(path: Path): void {
    const { isServer, handshake } = this.#connection;
    path.isValidated = true;
    if (isServer) handshake.discard(INITIAL);
    handshake.establishIfComplete();
  }

  /** RFC 9001 §6.6, RFC 9000 §10.3.1 */
  #onForgery(limit: number, bytes: Uint8Array, end: number): void {
    this.#drop('undecryptable');
    if (++this.#forgeries > limit)
      throw violation('AEAD_LIMIT_REACHED', 'too many packets failed authentication');
    this.#connection.router.connectionResetBy(bytes, end)?.onStatelessReset();
  }

  #drop(reason: DropReason): void {
    this.#connection.drops.count(reason);
  }
}
