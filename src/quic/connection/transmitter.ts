import { TAG_LENGTH } from '../../crypto/provider.ts';
import { NO_SLOT } from '../../socket/contract.ts';
import { APPLICATION, HANDSHAKE, INITIAL } from '../../tls/session.ts';
import { violation } from '../errors.ts';
import { MTU_PROBE } from '../recovery/sent-packets.ts';
import {
  IMMEDIATE_ACK,
  PATH_CHALLENGE,
  PATH_DATA_LENGTH,
  PATH_RESPONSE,
  PING,
  writeBytes,
  writeFrame,
} from '../wire/frames.ts';
import * as Header from '../wire/header.ts';
import { MaskBatch, MAX_MASK_BATCH, packetNumberLength } from '../wire/header.ts';
import type { Connection } from './connection.ts';
import { PacketDraft } from './packet-draft.ts';
import type { PacketKeys } from './packet-keys.ts';
import type { PacketSpace } from './packet-space.ts';
import type { Path } from './paths.ts';
import type { Outbox } from './shared.ts';
import { sendTrain } from './trains.ts';

/** A packet is not started in less than this: it holds an ACK's first range, or a CONNECTION_CLOSE. */
const MIN_PAYLOAD_ROOM = 32;
const CLOSE_PAYLOAD_ROOM = 220;
/** Keys are updated this far into their confidentiality limit, which leaves time for it to be allowed. */
const KEY_UPDATE_SHARE = 0.75;
const LAST_KEY_SHARE = 0.99;
const FIRST_SKIP_WITHIN = 256;
const MAX_SKIP_INTERVAL = 2 ** 16;
const LONG_TYPES = [Header.LongType.INITIAL, Header.LongType.HANDSHAKE, Header.LongType.ZERO_RTT];

// A burst is over before another connection's starts, so one of each serves the whole thread.
const drafts = [new PacketDraft(), new PacketDraft(), new PacketDraft()];
const oneRttMasks = new MaskBatch();
const longMasks = new MaskBatch();

/** Builds and seals packets in the socket's slots (RFC 9000 §12.2, §13). */
export class Transmitter {
  packetsSent = 0;
  wantsPing = false;

  readonly #connection: Connection;
  readonly #outbox: Outbox;
  readonly #oneRtt: PacketSpace;
  #wantsKeyUpdate = false;
  #nextSkip: number;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.#outbox = connection.outbox;
    this.#oneRtt = connection.spaces[APPLICATION];
    this.#nextSkip = FIRST_SKIP_WITHIN + connection.recovery.randomInt(FIRST_SKIP_WITHIN);
  }

  /** When time alone gives the next burst something to send. */
  get deadline(): number {
    const { paths, recovery } = this.#connection;
    // The socket's drain is then what sending waits for.
    if (this.#outbox.isBlocked) return Infinity;
    if (paths.active.allowance < recovery.mtu.size) return paths.challengeTime;
    return Math.min(paths.challengeTime, recovery.pacingDeadline, this.#oneRtt.received.ackDeadline);
  }

  requestPing(): void {
    this.wantsPing = true;
  }

  requestKeyUpdate(): void {
    this.#wantsKeyUpdate = true;
  }

  /** Sends until the outbox's batch is full, and then returns true, or until nothing more may go. */
  sendBurst(now: number): boolean {
    const { closing, handshake, recovery, paths } = this.#connection;
    if (closing.isClosed) {
      const finishes = handshake.owesFinished;
      while (closing.owesFrame && this.#sendCoalesced(now, finishes));
      return false;
    }
    recovery.startBurst(now);
    if (handshake.isEstablished) {
      this.#skipNumberIfDue(now);
      this.#updateKeysIfDue();
      while (this.#sendPathProbe(now));
    }
    if (!handshake.isConfirmed) {
      while (!this.#outbox.isFull && this.#sendCoalesced(now));
      if (!this.#hasOneRttFrames()) recovery.onApplicationLimited();
      return this.#outbox.isFull;
    }

    const path = paths.active;
    const room = this.#outbox.roomOn(path.socket);
    try {
      if (path.giveUpAt === Infinity) this.#sendMtuProbe(path, now);
      for (let count = 0; count < room;) {
        const sent = this.#sendTrain(path, room - count, now) || Number(this.#sendOneRtt(path, now));
        if (sent === 0) return false;
        count += sent;
      }
      return true;
    } finally {
      this.#protectHeaders(path);
      if (!this.#hasOneRttFrames()) recovery.onApplicationLimited();
    }
  }

  /** The bulk case, in which one stream's new bytes are all that is to be sent. Returns how many packets went. */
  #sendTrain(path: Path, room: number, now: number): number {
    const { streams, idle, tracer } = this.#connection;
    const space = this.#oneRtt;
    if (!streams.scheduler.current || this.#hasOtherFrames() || tracer || !path.isValidated) return 0;
    if (space.sent.probesOwed > 0 || space.received.ackDeadline < Infinity) return 0;
    const count = sendTrain(this.#connection, path, room, now);
    this.packetsSent += count;
    if (count > 0) idle.onAckElicitingSent(now);
    return count;
  }

  /** A datagram of one 1-RTT packet. */
  #sendOneRtt(path: Path, now: number): boolean {
    const space = this.#oneRtt;
    const size = this.#connection.recovery.mtu.size;
    if (path.allowance < size) return false;
    const mayElicit =
      space.sent.probesOwed > 0 || (this.#hasOneRttFrames() && this.#connection.recovery.maySend(size, now));
    if (!mayElicit && space.received.ackDeadline > now) return false;

    const packet = this.#beginOneRttDatagram(path, size);
    if (!packet) return false;
    this.#fill(space, packet, mayElicit, now);
    if (packet.isEmpty) return false;
    const ecn = space.sent.probesOwed > 0 ? 0 : this.#connection.recovery.ecn.mark(packet);
    this.#commitOneRttDatagram(path, packet, now, ecn);
    return true;
  }

  /**
   * A datagram with a packet from each space that has something to say. A closing client that `finishes` sends its
   * last flight in place of a close in handshake packets, which the server would take for a failed handshake.
   */
  #sendCoalesced(now: number, finishes = false): boolean {
    const { paths, spaces, closing, handshake, isServer } = this.#connection;
    const path = paths.active;
    if (path.allowance < Header.MIN_DATAGRAM_SIZE) return false;
    const mayElicit = spaces.map((space) => !closing.isClosed && this.#mayElicit(space, now));
    const sending = spaces.filter(
      (space) =>
        this.#hasKeys(space) &&
        !(finishes && space.level === INITIAL) &&
        (closing.isClosed || mayElicit[space.level] || space.received.ackDeadline <= now),
    );
    if (sending.length === 0) return false;
    const start = this.#outbox.reserve(path.socket, path.peer);
    if (start === NO_SLOT) return false;

    const limit = start + Header.MIN_DATAGRAM_SIZE;
    const included: PacketSpace[] = [];
    let end = start;
    for (const space of sending) {
      const packet = drafts[space.level];
      const header = Header.maxLongHeaderLength(space.level === INITIAL ? handshake.token.length : 0);
      if (end + header + TAG_LENGTH + (closing.isClosed ? CLOSE_PAYLOAD_ROOM : MIN_PAYLOAD_ROOM) > limit)
        continue;
      this.#begin(space, packet, path, end, limit);
      if (finishes && space.level === HANDSHAKE) space.crypto.fill(packet);
      else if (closing.isClosed) this.#fillClose(space, packet, now);
      else this.#fill(space, packet, mayElicit[space.level], now);
      if (packet.isEmpty) continue;
      packet.padForSample();
      included.push(space);
      end = packet.sealedEnd;
    }
    if (included.length === 0) return false;

    // RFC 9000 §14.1
    if (included[0].level === INITIAL && (!isServer || drafts[INITIAL].isAckEliciting) && end < limit) {
      end = limit;
      drafts[included.at(-1)!.level].padTo(end);
    }
    for (const space of included) {
      const packet = drafts[space.level];
      // No ACK is read after a close, and a full record must not keep the close from going out.
      if (closing.isClosed) space.sent.forgetAll();
      this.#seal(space, packet, now);
      longMasks.add(packet.bytes, packet.start, packet.numberAt);
      longMasks.protect(packet.bytes, this.#keysOf(space).writeHeader);
    }
    this.#commit(path, end - start);
    // A flight with a certificate may leave no room for the close that follows it.
    if (closing.isClosed && (!finishes || included.includes(this.#oneRtt))) closing.onFrameSent();
    // RFC 9001 §4.9.1
    if (!isServer && (finishes || !closing.isClosed) && included.includes(spaces[HANDSHAKE]))
      handshake.discard(INITIAL);
    return true;
  }

  /** RFC 9000 §8.2. Path validation has its own timer, so these packets are not in flight. */
  #sendPathProbe(now: number): boolean {
    const { paths, platform } = this.#connection;
    const response = paths.responses.find(({ path }) => path.destination);
    const path = response?.path ?? paths.toChallenge(now);
    if (!path) return false;
    const isPadded = path.allowance >= Header.MIN_DATAGRAM_SIZE;
    const packet = this.#beginOneRttDatagram(path, Header.MIN_DATAGRAM_SIZE);
    if (!packet) return false;

    const data = response?.data ?? platform.randomBytes(PATH_DATA_LENGTH);
    if (response) paths.onResponseSent(response);
    else path.onChallengeSent(data, isPadded, now);
    const at = writeFrame(packet.bytes, packet.at, response ? PATH_RESPONSE : PATH_CHALLENGE);
    packet.at = writeBytes(packet.bytes, at, data);
    if (isPadded) packet.padTo(packet.start + Header.MIN_DATAGRAM_SIZE);
    if (packet.sealedEnd - packet.start > path.allowance) return true;
    this.#commitOneRttDatagram(path, packet, now);
    this.#protectHeaders(path);
    return true;
  }

  /** RFC 9000 §14.4 */
  #sendMtuProbe(path: Path, now: number): void {
    const { recovery } = this.#connection;
    const size = recovery.mtu.probeSize(now);
    if (size === 0 || this.#oneRtt.sent.probesOwed > 0 || !recovery.maySend(size, now)) return;
    const packet = this.#beginOneRttDatagram(path, size);
    if (!packet) return;
    packet.writePing(this.#urgentPing);
    packet.padTo(packet.start + size);
    packet.flags |= MTU_PROBE;
    recovery.mtu.onProbeSent();
    this.#commitOneRttDatagram(path, packet, now);
  }

  /** A probe should not wait for the peer's ACK timer. */
  get #urgentPing(): number {
    return this.#connection.handshake.peerParameters.minAckDelay >= 0 ? IMMEDIATE_ACK : PING;
  }

  #hasKeys(space: PacketSpace): boolean {
    const { isEstablished, early } = this.#connection.handshake;
    return space.level === APPLICATION ? isEstablished || early?.maySend === true : space.keys !== undefined;
  }

  /** A space that is sent in without keys of its own is the application's, in 0-RTT packets. */
  #keysOf(space: PacketSpace): PacketKeys {
    return space.keys ?? this.#connection.handshake.early!.keys!;
  }

  #mayElicit(space: PacketSpace, now: number): boolean {
    const { recovery, handshake } = this.#connection;
    if (!this.#hasKeys(space)) return false;
    if (space.level === APPLICATION && handshake.early?.yieldsToHandshake) return false;
    if (space.sent.probesOwed > 0) return true;
    return space.level === APPLICATION
      ? this.#hasOneRttFrames() && recovery.maySend(Header.MIN_DATAGRAM_SIZE, now)
      : space.crypto.hasData && recovery.maySendHandshake(Header.MIN_DATAGRAM_SIZE);
  }

  #hasOneRttFrames(): boolean {
    return this.#connection.streamsIfAny?.scheduler.hasData || this.#hasOtherFrames();
  }

  #hasOtherFrames(): boolean {
    const { control, datagrams } = this.#connection;
    return control.waiting.size > 0 || datagrams.hasData || this.#oneRtt.crypto.hasData || this.wantsPing;
  }

  #begin(space: PacketSpace, packet: PacketDraft, path: Path, at: number, limit: number): void {
    const bytes = path.socket.sendBuffer;
    const destinationId = path.destination!.id;
    const numberAt =
      space.level === APPLICATION && space.keys
        ? Header.writeShortHeader(bytes, at, space.keys.phase, destinationId)
        : this.#writeLongHeader(space, bytes, at, destinationId);
    const { next, largestAcked } = space.sent;
    packet.begin(bytes, at, numberAt, limit, next, packetNumberLength(next, largestAcked));
  }

  #writeLongHeader(space: PacketSpace, bytes: Uint8Array, at: number, to: Uint8Array): number {
    const { localIds, handshake } = this.#connection;
    const type = LONG_TYPES[space.level];
    const { version } = this.#keysOf(space);
    return Header.writeLongHeader(bytes, at, type, version, to, localIds.first.id, handshake.token);
  }

  /** After an orderly close, the peer should not be left to think that its last bytes were lost. */
  #fillClose({ level, received }: PacketSpace, packet: PacketDraft, now: number): void {
    const { closing } = this.#connection;
    const owesAck = level === APPLICATION && received.ackDeadline < Infinity && !closing.error;
    if (owesAck && packet.room >= 2 * CLOSE_PAYLOAD_ROOM) {
      packet.end -= CLOSE_PAYLOAD_ROOM;
      received.writeAck(packet, now);
      packet.end += CLOSE_PAYLOAD_ROOM;
    }
    closing.write(packet, level);
  }

  #fill(space: PacketSpace, packet: PacketDraft, mayElicit: boolean, now: number): void {
    if (space.received.ackDeadline < Infinity) space.received.writeAck(packet, now);
    if (!mayElicit) return;
    if (space.level === APPLICATION) {
      const { control, datagrams, streams } = this.#connection;
      if (space.sent.probesOwed > 0) packet.writePing(this.#urgentPing);
      // No control frame goes in a 0-RTT packet. NEW_TOKEN goes before the ticket that it is saved with.
      if (control.waiting.size > 0 && space.keys) control.fill(packet, now);
      if (space.crypto.hasData) space.crypto.fill(packet);
      if (datagrams.hasData) datagrams.fill(packet);
      else streams.scheduler.fill(packet);
    } else {
      space.crypto.fill(packet);
    }
    const mustElicit = space.sent.probesOwed > 0 || (this.wantsPing && space.level === APPLICATION);
    if (mustElicit && !packet.isAckEliciting && packet.room > 0) packet.writePing();
  }

  #seal(space: PacketSpace, packet: PacketDraft, now: number): void {
    const { tracer, recovery, idle } = this.#connection;
    const size = packet.sealedEnd - packet.start;
    tracer?.packet('sent', space.level, packet.number, size, packet.payload, now, !space.keys);
    recovery.onPacketSent(space, packet, size, now);
    packet.seal(this.#keysOf(space).write);
    this.packetsSent++;
    if (!packet.isAckEliciting) return;
    idle.onAckElicitingSent(now);
    if (space.level === APPLICATION) this.wantsPing = false;
  }

  #beginOneRttDatagram(path: Path, size: number): PacketDraft | undefined {
    const start = this.#outbox.reserve(path.socket, path.peer);
    if (start === NO_SLOT) return undefined;
    const packet = drafts[APPLICATION];
    this.#begin(this.#oneRtt, packet, path, start, start + size);
    return packet;
  }

  /** The header stays in the clear until `#protectHeaders`, which must come before the next flush. */
  #commitOneRttDatagram(path: Path, packet: PacketDraft, now: number, ecn = 0): void {
    packet.padForSample();
    this.#seal(this.#oneRtt, packet, now);
    this.#commit(path, packet.sealedEnd - packet.start, ecn);
    oneRttMasks.add(packet.bytes, packet.start, packet.numberAt);
    if (oneRttMasks.count === MAX_MASK_BATCH) this.#protectHeaders(path);
  }

  #commit(path: Path, length: number, ecn = 0): void {
    this.#outbox.commit(path.socket, length, ecn);
    path.onSent(length);
  }

  #protectHeaders(path: Path): void {
    if (oneRttMasks.count > 0) oneRttMasks.protect(path.socket.sendBuffer, this.#oneRtt.keys!.writeHeader);
  }

  /** RFC 9000 §21.4 */
  #skipNumberIfDue(now: number): void {
    const { sent } = this.#oneRtt;
    if (sent.next < this.#nextSkip) return;
    sent.skipNumber(now);
    const interval = Math.min(sent.next, MAX_SKIP_INTERVAL);
    this.#nextSkip = sent.next + interval + this.#connection.recovery.randomInt(interval);
  }

  /** RFC 9001 §6.1, §6.6 */
  #updateKeysIfDue(): void {
    const { next, largestAcked, elicitingInFlight } = this.#oneRtt.sent;
    const keys = this.#oneRtt.keys!;
    const used = next - keys.firstSent;
    if (!this.#wantsKeyUpdate && used < KEY_UPDATE_SHARE * keys.limits.confidentiality) return;
    if (this.#connection.handshake.isConfirmed && keys.mayUpdate(largestAcked)) {
      keys.update(next);
      this.#wantsKeyUpdate = false;
      this.wantsPing = true;
    } else if (used > LAST_KEY_SHARE * keys.limits.confidentiality) {
      throw violation('AEAD_LIMIT_REACHED', 'the keys are worn out, and the peer lets us make no new ones');
    } else if (largestAcked < keys.firstSent && elicitingInFlight === 0) {
      this.wantsPing = true;
    }
  }
}
