import { APPLICATION } from '../../tls/session.ts';
import { violation } from '../errors.ts';
import type { AckFrame, FrameHandler } from '../wire/frame-parser.ts';
import type { Connection } from './connection.ts';
import type { IssuedId } from './id-table.ts';
import type { PacketSpace } from './packet-space.ts';
import type { Path } from './paths.ts';

/** Where and when the packet in hand came. */
export interface Arrival {
  space: PacketSpace;
  path: Path;
  id: IssuedId | undefined;
  now: number;
}

/** Takes each frame of a packet to the part of the connection that it is for. */
export class FrameDispatch implements FrameHandler {
  readonly #connection: Connection;
  readonly #packet: Readonly<Arrival>;

  constructor(connection: Connection, packet: Readonly<Arrival>) {
    this.#connection = connection;
    this.#packet = packet;
  }

  isStopped(): boolean {
    return this.#connection.closing.isClosed;
  }

  onStream(id: number, offset: number, bytes: Uint8Array, start: number, end: number, fin: boolean): void {
    this.#connection.streams.receiving(id)?.receiver!.onData(offset, bytes, start, end, fin);
  }

  onAck(ack: AckFrame): void {
    const { space, now } = this.#packet;
    if (space.level === APPLICATION) this.#connection.ackRequests.review(now);
    this.#connection.recovery.onAck(space, ack, now);
  }

  onAckFrequency(sequence: number, threshold: number, delay: number, reorderingThreshold: number): void {
    this.#packet.space.received.schedule!.onRequest(sequence, threshold, delay, reorderingThreshold);
  }

  onImmediateAck(): void {
    this.#packet.space.received.acknowledgeAt(this.#packet.now);
  }

  onCrypto(offset: number, bytes: Uint8Array, start: number, end: number): void {
    this.#packet.space.crypto.onFrame(offset, bytes, start, end);
  }

  onResetStream(id: number, errorCode: number, finalSize: number): void {
    this.#connection.streams.receiving(id)?.receiver!.onReset(errorCode, finalSize);
  }

  onResetStreamAt(id: number, errorCode: number, finalSize: number, reliableSize: number): void {
    if (!this.#connection.settings.reliableReset)
      throw violation('FRAME_ENCODING_ERROR', 'RESET_STREAM_AT was not offered');
    if (reliableSize > finalSize)
      throw violation('FRAME_ENCODING_ERROR', 'a reliable size is above its final size');
    this.#connection.streams.receiving(id)?.receiver!.onReset(errorCode, finalSize, reliableSize);
  }

  onStopSending(id: number, errorCode: number): void {
    this.#connection.streams.sending(id)?.handleStopSending(errorCode);
  }

  onMaxData(limit: number): void {
    this.#connection.streams.scheduler.raiseLimit(limit);
  }

  onMaxStreamData(id: number, limit: number): void {
    this.#connection.streams.sending(id)?.sender!.raiseLimit(limit);
  }

  onMaxStreams(bidirectional: boolean, limit: number): void {
    this.#connection.streams.raiseStreamLimit(bidirectional, limit);
  }

  /** It can open a stream, or name a wrong one. Credit follows reading, not asking. */
  onStreamDataBlocked(id: number): void {
    this.#connection.streams.receiving(id);
  }

  onDataBlocked(): void {}

  onStreamsBlocked(): void {}

  onPing(): void {}

  onNewConnectionId(sequence: number, retirePriorTo: number, id: Uint8Array, resetToken: Uint8Array): void {
    this.#connection.remoteIds.add(sequence, retirePriorTo, id, resetToken);
    this.#connection.paths.settleIds();
  }

  onRetireConnectionId(sequence: number): void {
    this.#connection.localIds.retire(sequence, this.#packet.id);
  }

  onPathChallenge(data: Uint8Array): void {
    this.#connection.paths.onChallenge(this.#packet.path, data);
  }

  onPathResponse(data: Uint8Array): void {
    this.#connection.paths.onResponse(data, this.#packet.now);
  }

  onClose(fromApplication: boolean, errorCode: number, reason: Uint8Array): void {
    this.#connection.closing.onPeerClose(fromApplication, errorCode, reason);
  }

  onNewToken(token: Uint8Array): void {
    this.#expectFromServer('NEW_TOKEN');
    this.#connection.handshake.onNewToken(token);
  }

  onHandshakeDone(): void {
    this.#expectFromServer('HANDSHAKE_DONE');
    this.#connection.handshake.confirm();
  }

  onDatagram(data: Uint8Array): void {
    this.#connection.datagrams.onFrame(data);
  }

  #expectFromServer(frame: string): void {
    if (this.#connection.isServer) throw violation('PROTOCOL_VIOLATION', `a client sent ${frame}`);
  }
}
