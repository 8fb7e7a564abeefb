import { copyOf, equalBytes, readU32 } from '../../common/bytes.ts';
import { type PayloadCipher, SAMPLE_LENGTH, TAG_LENGTH } from '../../crypto/provider.ts';
import type { DatagramBatch, DatagramSocket, Peer } from '../../socket/contract.ts';
import { APPLICATION, HANDSHAKE, INITIAL } from '../../tls/session.ts';
import { violation } from '../errors.ts';
import { ELICITS_ACK, type FrameHandler, NOT_PROBING, parseFrames } from '../wire/frame-parser.ts';
import * as Header from '../wire/header.ts';
import { MaskBatch, readPacketNumber, SAMPLE_OFFSET } from '../wire/header.ts';
import { MAX_PACKETS_WITHOUT_KEYS } from '../wire/limits.ts';
import type { Connection } from './connection.ts';
import { type Arrival, FrameDispatch } from './frame-dispatch.ts';
import type { IssuedId } from './id-table.ts';
import type { PacketKeys } from './packet-keys.ts';
import type { PacketSpace } from './packet-space.ts';
import type { Path } from './paths.ts';
import type { DropReason } from './shared.ts';
import { Timer } from './timers.ts';
import { couldLeadTrain, IncomingTrain } from './trains.ts';

const { LongType, SHORT_HEADER_LENGTH } = Header;
/** RFC 9001 §5.4.2: anything shorter has no whole sample. */
export const MIN_SHORT_PACKET = SHORT_HEADER_LENGTH + SAMPLE_OFFSET + SAMPLE_LENGTH;

const masks = new MaskBatch();
const train = new IncomingTrain();

function isZeroRtt(space: PacketSpace, firstByte: number): boolean {
  return space.level === APPLICATION && Header.isLongHeader(firstByte);
}

interface PacketWithoutKeys {
  readonly space: PacketSpace;
  readonly packet: Uint8Array;
  readonly numberAt: number;
  readonly ecn: number;
}

/** Takes datagrams apart into packets, and opens them in place (RFC 9000 §12, RFC 9001 §5). */
export class PacketReceiver {
  packetsReceived = 0;

  readonly #connection: Connection;
  readonly #arrival: Arrival;
  readonly #dispatch: FrameHandler;
  /** Packets that overtook the ones that bring their keys (RFC 9001 §5.7). */
  readonly #withoutKeys: PacketWithoutKeys[] = [];
  #forgeries = 0;
  /** A packet that turns out to be in no train is opened twice, so one is tried only when it is likely. */
  #expectsTrain = false;

  // Where the datagram in hand came from. The path is undefined for a new address.
  #socket: DatagramSocket;
  #peer: Peer;
  #path: Path | undefined;
  #ecn = 0;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.#path = connection.paths.active;
    this.#socket = this.#path.socket;
    this.#peer = this.#path.peer;
    this.#arrival = { space: connection.spaces[INITIAL], path: this.#path, id: undefined, now: -Infinity };
    this.#dispatch = new FrameDispatch(connection, this.#arrival);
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
    const { spaces, handshake, closing } = this.#connection;
    const space = spaces[APPLICATION];
    if (!handshake.isEstablished || closing.isClosed) {
      for (let index = from; index < to; index++) this.handleDatagram(socket, batch, index, id, now);
      return;
    }
    for (let index = from; index < to; index++)
      masks.add(bytes, offsets[index], offsets[index] + SHORT_HEADER_LENGTH);
    masks.unprotect(bytes, space.keys!.readHeader);

    this.#arrival.id = id;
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
    this.#arrival.id = id;
    const end = batch.offsets[index] + size;
    let firstId: Uint8Array | undefined;

    // Some senders pad a datagram with zeros after its last packet.
    for (let at = end - size; at < end && !(firstId && bytes[at] === 0) && !this.#connection.closed;) {
      this.#ecn = batch.ecn?.[index] ?? 0;
      if (!Header.isLongHeader(bytes[at])) {
        const space = this.#connection.spaces[APPLICATION];
        return this.#handlePacket(space, bytes, at, at + SHORT_HEADER_LENGTH, end, now);
      }
      const header = Header.parseLongHeader(bytes, at, end);
      if (!header) return this.#drop('malformed');
      firstId ??= header.destinationId;
      if (equalBytes(header.destinationId, firstId)) this.#handleLongPacket(header, bytes, at, size, now);
      else this.#drop('wrongConnectionId');
      this.#retryPacketsWithoutKeys(now);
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

    path.onReceived(train.size);
    this.packetsReceived += train.count;
    this.#onOpened(space, space.keys!.read, first, now);
    this.#dispatch.onStream(train.streamId, train.offset, train.bytes, train.start, train.end, false);
    paths.onNewestPacket(path, this.#arrival.id, now);
    space.received.add(first, true, recovery.rtt.minimum, now, train.ecn, train.count);
    idle.onReceived(now);
    return true;
  }

  #retryPacketsWithoutKeys(now: number): void {
    while (this.#withoutKeys.length > 0 && !this.#connection.closed) {
      const index = this.#withoutKeys.findIndex(({ space, packet }) => !this.#awaitsKeys(space, packet[0]));
      if (index < 0) return;
      const [{ space, packet, numberAt, ecn }] = this.#withoutKeys.splice(index, 1);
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
      path.onReceived(size);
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
    const { handshake, spaces, isServer, settings } = this.#connection;
    if (header.version === Header.VERSION_NEGOTIATION) {
      if (!handshake.onVersionNegotiation(header, bytes)) this.#drop('unexpectedVersionNegotiation');
      return;
    }
    if (!settings.quicVersions.includes(header.version)) return this.#drop('unsupportedVersion');
    const { type, token, sourceId, numberAt, end } = header;
    if (type === LongType.RETRY) {
      if (!handshake.onRetry(header, bytes.subarray(start, end))) this.#drop('unexpectedRetry');
    } else if (type === LongType.ZERO_RTT) {
      if (!isServer) return this.#drop('zeroRtt');
      this.#handlePacket(spaces[APPLICATION], bytes, start, numberAt, end, now);
    } else if (type === LongType.HANDSHAKE) {
      this.#handlePacket(spaces[HANDSHAKE], bytes, start, numberAt, end, now, sourceId);
    } else {
      if (isServer && datagramSize < Header.MIN_DATAGRAM_SIZE) return this.#drop('smallInitial');
      if (!isServer && token.length > 0) return this.#drop('invalidToken');
      this.#handlePacket(spaces[INITIAL], bytes, start, numberAt, end, now, sourceId);
    }
  }

  #keysFor(space: PacketSpace, firstByte: number): PacketKeys | undefined {
    const { handshake } = this.#connection;
    if (isZeroRtt(space, firstByte)) return handshake.early?.keys;
    return space.level !== APPLICATION || handshake.isEstablished ? space.keys : undefined;
  }

  /** A long packet can be opened only in the version that its keys are for (RFC 9369 §4.1). */
  #longKeys(space: PacketSpace, bytes: Uint8Array, start: number): PacketKeys | undefined {
    const version = readU32(bytes, start + 1);
    const keys = this.#keysFor(space, bytes[start])!;
    if (keys.version === version) return keys;
    return space.level === INITIAL
      ? this.#connection.handshake.versions.otherInitialKeys(version)
      : undefined;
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
    if (!this.#keysFor(space, bytes[start])) {
      if (!this.#awaitsKeys(space, bytes[start]) || this.#withoutKeys.length >= MAX_PACKETS_WITHOUT_KEYS)
        return this.#drop(isZeroRtt(space, bytes[start]) ? 'zeroRtt' : 'noKeys');
      const packet = copyOf(bytes, start, end);
      this.#withoutKeys.push({ space, packet, numberAt: numberAt - start, ecn: this.#ecn });
      return;
    }
    const keys = Header.isLongHeader(bytes[start]) ? this.#longKeys(space, bytes, start) : space.keys;
    if (!keys) return this.#drop('unsupportedVersion');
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
    const keys = isOneRtt ? space.keys! : this.#longKeys(space, bytes, start)!;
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
    else if (space.level === INITIAL) connection.handshake.versions.onInitial(keys);

    const path = this.#path ?? this.#addPath(end - start);
    const early = isZeroRtt(space, firstByte);
    this.#arrival.space = space;
    this.#arrival.path = path;
    this.#arrival.now = now;
    const { tracer } = connection;
    tracer?.packet(
      'received',
      space.level,
      number,
      end - start,
      bytes.subarray(payloadStart, payloadEnd),
      now,
      early,
    );
    this.#expectsTrain = !tracer && couldLeadTrain(bytes, payloadStart, payloadEnd);
    const kind = isOneRtt ? '1-RTT' : early ? '0-RTT' : 'handshake';
    const traits = parseFrames(bytes, payloadStart, payloadEnd, kind, this.#dispatch);

    if (traits & NOT_PROBING && isOneRtt && number > space.received.largest) {
      connection.paths.onNewestPacket(path, this.#arrival.id, now);
    }
    space.received.add(number, (traits & ELICITS_ACK) !== 0, connection.recovery.rtt.minimum, now, this.#ecn);
    connection.idle.onReceived(now);
    if (space.level === HANDSHAKE) this.#afterHandshakePacket(path);
    else if (space.level === INITIAL) connection.handshake.early?.handOver();
  }

  #onOpened({ keys, sent }: PacketSpace, cipher: PayloadCipher, number: number, now: number): void {
    if (!keys!.onOpened(cipher, number, sent.next)) return;
    const { timers, recovery } = this.#connection;
    timers.set(Timer.KEY_DISCARD, now + 3 * recovery.probeTimeout);
  }

  #addPath(size: number): Path {
    const path = this.#connection.paths.addCandidate(this.#socket, this.#peer, this.#arrival.id);
    path.onReceived(size);
    return (this.#path = path);
  }

  #afterHandshakePacket(path: Path): void {
    const { isServer, handshake } = this.#connection;
    path.onHandshakePacket();
    if (isServer) handshake.discard(INITIAL);
    handshake.establishIfComplete();
  }

  /** RFC 9001 §6.6, RFC 9000 §10.3.1 */
  #onForgery(limit: number, bytes: Uint8Array, end: number): void {
    this.#drop('undecryptable');
    if (++this.#forgeries > limit)
      throw violation('AEAD_LIMIT_REACHED', 'too many packets failed authentication');
    this.#connection.idTable.connectionResetBy(bytes, end)?.onStatelessReset();
  }

  #drop(reason: DropReason): void {
    this.#connection.drops.count(reason);
  }
}
