import { copyOf } from '../../common/bytes.ts';
import { RingstackError } from '../../common/errors.ts';
import { TAG_LENGTH } from '../../crypto/provider.ts';
import { DATAGRAM_WITH_LENGTH, writeBytes, writeFrame } from '../wire/frames.ts';
import { MAX_ID_LENGTH } from '../wire/header.ts';
import { MAX_QUEUED_DATAGRAMS } from '../wire/limits.ts';
import type { Connection } from './connection.ts';
import type { PacketDraft } from './packet-draft.ts';

/** Whatever fits a packet. */
export const MAX_DATAGRAM_FRAME_SIZE = 65535;
const FRAME_OVERHEAD = 3;
const PACKET_OVERHEAD = 1 + MAX_ID_LENGTH + 4 + TAG_LENGTH;

/** Unreliable datagrams (RFC 9221). */
export class Datagrams {
  readonly #connection: Connection;
  readonly #outgoing: Uint8Array[] = [];
  readonly #incoming: Uint8Array[] = [];
  /** Those in 0-RTT packets, until the server has accepted or rejected them. */
  #sentEarly: Uint8Array[] = [];
  #wentFirst = false;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  get hasData(): boolean {
    return this.#outgoing.length > 0;
  }

  get maxSize(): number {
    const { handshake, recovery } = this.#connection;
    const frameSize = Math.min(
      handshake.peerParameters.maxDatagramFrameSize,
      recovery.mtu.size - PACKET_OVERHEAD,
    );
    return Math.max(0, frameSize - FRAME_OVERHEAD);
  }

  send(data: Uint8Array): boolean {
    const { maxSize } = this;
    if (maxSize === 0)
      throw new RingstackError('ERR_QUIC_NO_DATAGRAMS', 'the peer does not accept datagrams');
    if (data.length > maxSize) {
      throw new RingstackError(
        'EMSGSIZE',
        `a datagram of ${data.length} bytes is above this path's ${maxSize}`,
      );
    }
    if (this.#outgoing.length >= MAX_QUEUED_DATAGRAMS) return false;
    this.#outgoing.push(copyOf(data));
    this.#connection.wake();
    return true;
  }

  /** Datagrams and streams take turns at going first, a packet each, so that neither starves the other. */
  fill(packet: PacketDraft): void {
    const streams = this.#connection.streams.scheduler;
    const streamsGoFirst = this.#wentFirst && streams.hasData;
    if (streamsGoFirst) streams.fill(packet);
    const waiting = this.#outgoing.length;
    this.#writeFrames(packet);
    this.#wentFirst = !streamsGoFirst && this.#outgoing.length < waiting;
    // A datagram that did not fit beside an ACK keeps its turn, and has the next packet to itself.
    if (this.#wentFirst) streams.fill(packet);
  }

  #writeFrames(packet: PacketDraft): void {
    while (this.hasData) {
      const data = this.#outgoing[0];
      if (data.length > this.maxSize || this.maxSize === 0) {
        this.#connection.drops.count('datagramAboveMtu');
      } else {
        if (data.length + FRAME_OVERHEAD > packet.room) return;
        const at = writeFrame(packet.bytes, packet.at, DATAGRAM_WITH_LENGTH, data.length);
        packet.at = writeBytes(packet.bytes, at, data);
        packet.markAckEliciting();
        if (this.#connection.earlyData === 'pending') this.#sentEarly.push(data);
      }
      this.#outgoing.shift();
    }
  }

  requeueEarly(): void {
    this.#outgoing.unshift(...this.#sentEarly.splice(0));
  }

  forgetEarly(): void {
    this.#sentEarly = [];
  }

  onFrame(data: Uint8Array): void {
    if (this.#incoming.length < MAX_QUEUED_DATAGRAMS) this.#incoming.push(data);
    else this.#connection.drops.count('datagramUnread');
    this.deliverWaiting();
  }

  deliverWaiting(): void {
    const connection = this.#connection;
    while (this.#incoming.length > 0 && connection.onDatagram)
      connection.scope.call(connection.onDatagram, connection, this.#incoming.shift()!);
  }

  discardWaiting(): void {
    this.#incoming.length = 0;
  }
}
