/** Turns a decrypted payload into calls, checking all that can be checked without state (RFC 9000 §19). */
import { violation } from '../errors.ts';
import * as Frame from './frames.ts';
import { MAX_ID_LENGTH, RESET_TOKEN_LENGTH } from './header.ts';
import { MAX_PEER_ACK_RANGES } from './limits.ts';
import { Reader } from './varint.ts';

/** Inclusive ranges, newest first. One object is reused for every ACK frame. */
export class AckFrame {
  delay = 0;
  count = 0;
  readonly smallest = new Float64Array(MAX_PEER_ACK_RANGES);
  readonly largest = new Float64Array(MAX_PEER_ACK_RANGES);
  /** Without ECN counts, the three are zero. */
  hasEcn = false;
  ect0 = 0;
  ect1 = 0;
  ce = 0;
}

/** Byte ranges are lent for the call; arrays are the handler's to keep. */
export interface FrameHandler {
  /** Parsing stops once this is true. */
  isStopped(): boolean;
  onPing(): void;
  onAck(ack: AckFrame): void;
  onCrypto(offset: number, bytes: Uint8Array, start: number, end: number): void;
  onStream(id: number, offset: number, bytes: Uint8Array, start: number, end: number, fin: boolean): void;
  onResetStream(id: number, errorCode: number, finalSize: number): void;
  onResetStreamAt(id: number, errorCode: number, finalSize: number, reliableSize: number): void;
  onStopSending(id: number, errorCode: number): void;
  onNewToken(token: Uint8Array): void;
  onMaxData(limit: number): void;
  onMaxStreamData(id: number, limit: number): void;
  onMaxStreams(bidirectional: boolean, limit: number): void;
  onDataBlocked(limit: number): void;
  onStreamDataBlocked(id: number, limit: number): void;
  onStreamsBlocked(bidirectional: boolean, limit: number): void;
  onNewConnectionId(sequence: number, retirePriorTo: number, id: Uint8Array, resetToken: Uint8Array): void;
  onRetireConnectionId(sequence: number): void;
  onPathChallenge(data: Uint8Array): void;
  onPathResponse(data: Uint8Array): void;
  onClose(fromApplication: boolean, errorCode: number, reason: Uint8Array): void;
  onHandshakeDone(): void;
  onDatagram(data: Uint8Array): void;
  /** `delay` is in microseconds. */
  onAckFrequency(sequence: number, threshold: number, delay: number, reorderingThreshold: number): void;
  onImmediateAck(): void;
}

/** Bits of what `parseFrames` returns (RFC 9000 §13.2.1, §9.1). */
export const ELICITS_ACK = 1;
export const NOT_PROBING = 2;
const ORDINARY = ELICITS_ACK | NOT_PROBING;

const ONE_BYTE_TYPES = 0x40;

export type PacketKind = 'handshake' | '0-RTT' | '1-RTT';

/** §12.4, §12.5. Only a server sends NEW_TOKEN and HANDSHAKE_DONE, and it sends no 0-RTT packet. */
const IN_HANDSHAKE = [
  Frame.PADDING,
  Frame.PING,
  Frame.ACK,
  Frame.ACK_ECN,
  Frame.CRYPTO,
  Frame.TRANSPORT_CLOSE,
];
const NOT_IN_ZERO_RTT = [
  'ACK',
  'ACK_ECN',
  'CRYPTO',
  'PATH_RESPONSE',
  'RETIRE_CONNECTION_ID',
  'ACK_FREQUENCY',
  'IMMEDIATE_ACK',
] as const;

// Handlers never parse another packet, so one of each serves the whole thread.
const reader = new Reader('FRAME_ENCODING_ERROR');
const ack = new AckFrame();

export function parseFrames(
  bytes: Uint8Array,
  start: number,
  end: number,
  kind: PacketKind,
  handler: FrameHandler,
): number {
  if (start === end) throw violation('PROTOCOL_VIOLATION', 'a packet has no frames');
  reader.over(bytes, start, end);
  let traits = 0;
  while (reader.at < end && !handler.isStopped()) {
    const type = bytes[reader.at] < ONE_BYTE_TYPES ? bytes[reader.at++] : parseLongType();
    if (kind !== '1-RTT') checkAllowed(type, kind);
    traits |= (type & ~0x07) === Frame.STREAM ? parseStream(type, handler) : parseOther(type, handler);
  }
  return traits;
}

function checkAllowed(type: number, kind: PacketKind): void {
  if (kind === '0-RTT') {
    const name = NOT_IN_ZERO_RTT.find((each) => Frame[each] === type);
    if (name) throw violation('PROTOCOL_VIOLATION', `a 0-RTT packet has ${name}`);
  } else if (
    (type <= Frame.DATAGRAM_WITH_LENGTH || type === Frame.ACK_FREQUENCY) &&
    !IN_HANDSHAKE.includes(type)
  ) {
    throw violation('PROTOCOL_VIOLATION', `frame 0x${type.toString(16)} needs a 1-RTT packet`);
  }
}

/** §12.4: a type must have its shortest encoding. */
function parseLongType(): number {
  const start = reader.at;
  const type = reader.varint();
  if (type === Frame.ACK_FREQUENCY && reader.at === start + 2) return type;
  throw unknownFrame(reader.bytes[start]);
}

function unknownFrame(firstByte: number): Error {
  return violation('FRAME_ENCODING_ERROR', `unknown frame type, starting 0x${firstByte.toString(16)}`);
}

function parseStream(type: number, handler: FrameHandler): number {
  const id = reader.varint();
  const offset = type & Frame.STREAM_HAS_OFFSET ? reader.varint() : 0;
  const start = reader.skip(type & Frame.STREAM_HAS_LENGTH ? reader.varint() : reader.remaining);
  handler.onStream(id, offset, reader.bytes, start, reader.at, (type & Frame.STREAM_FIN) !== 0);
  return ORDINARY;
}

function parseOther(type: number, handler: FrameHandler): number {
  switch (type) {
    case Frame.PADDING:
      while (reader.at < reader.end && reader.bytes[reader.at] === Frame.PADDING) reader.at++;
      return 0;
    case Frame.ACK:
    case Frame.ACK_ECN:
      handler.onAck(parseAck(type));
      return NOT_PROBING;
    case Frame.TRANSPORT_CLOSE:
    case Frame.APPLICATION_CLOSE: {
      const errorCode = reader.varint();
      if (type === Frame.TRANSPORT_CLOSE) reader.varint();
      handler.onClose(type === Frame.APPLICATION_CLOSE, errorCode, reader.copy(reader.varint()));
      return NOT_PROBING;
    }
    case Frame.NEW_CONNECTION_ID:
      parseNewConnectionId(handler);
      return ELICITS_ACK;
    case Frame.PATH_CHALLENGE:
      handler.onPathChallenge(reader.copy(Frame.PATH_DATA_LENGTH));
      return ELICITS_ACK;
    case Frame.PATH_RESPONSE:
      handler.onPathResponse(reader.copy(Frame.PATH_DATA_LENGTH));
      return ELICITS_ACK;
    default:
      parseOrdinary(type, handler);
      return ORDINARY;
  }
}

function parseOrdinary(type: number, handler: FrameHandler): void {
  switch (type) {
    case Frame.PING:
      return handler.onPing();
    case Frame.CRYPTO:
      return handler.onCrypto(reader.varint(), reader.bytes, reader.skip(reader.varint()), reader.at);
    case Frame.RESET_STREAM:
      return handler.onResetStream(reader.varint(), reader.varint(), reader.varint());
    case Frame.RESET_STREAM_AT:
      return handler.onResetStreamAt(reader.varint(), reader.varint(), reader.varint(), reader.varint());
    case Frame.STOP_SENDING:
      return handler.onStopSending(reader.varint(), reader.varint());
    case Frame.NEW_TOKEN: {
      const token = reader.copy(reader.varint());
      if (token.length === 0) throw violation('FRAME_ENCODING_ERROR', 'empty token');
      return handler.onNewToken(token);
    }
    case Frame.MAX_DATA:
      return handler.onMaxData(reader.varint());
    case Frame.MAX_STREAM_DATA:
      return handler.onMaxStreamData(reader.varint(), reader.varint());
    case Frame.MAX_STREAMS_BIDI:
    case Frame.MAX_STREAMS_UNI:
      return handler.onMaxStreams(type === Frame.MAX_STREAMS_BIDI, parseStreamCount());
    case Frame.DATA_BLOCKED:
      return handler.onDataBlocked(reader.varint());
    case Frame.STREAM_DATA_BLOCKED:
      return handler.onStreamDataBlocked(reader.varint(), reader.varint());
    case Frame.STREAMS_BLOCKED_BIDI:
    case Frame.STREAMS_BLOCKED_UNI:
      return handler.onStreamsBlocked(type === Frame.STREAMS_BLOCKED_BIDI, parseStreamCount());
    case Frame.RETIRE_CONNECTION_ID:
      return handler.onRetireConnectionId(reader.varint());
    case Frame.HANDSHAKE_DONE:
      return handler.onHandshakeDone();
    case Frame.DATAGRAM:
      return handler.onDatagram(reader.copy(reader.remaining));
    case Frame.DATAGRAM_WITH_LENGTH:
      return handler.onDatagram(reader.copy(reader.varint()));
    case Frame.ACK_FREQUENCY:
      return handler.onAckFrequency(reader.varint(), reader.varint(), reader.varint(), reader.varint());
    case Frame.IMMEDIATE_ACK:
      return handler.onImmediateAck();
    default:
      throw unknownFrame(type);
  }
}

function parseAck(type: number): AckFrame {
  let largest = reader.varint();
  ack.delay = reader.varint();
  ack.count = 0;
  for (let gaps = reader.varint(); ; gaps--) {
    const smallest = largest - reader.varint();
    if (smallest < 0) throw violation('FRAME_ENCODING_ERROR', 'an ACK range goes below zero');
    if (ack.count < MAX_PEER_ACK_RANGES) {
      ack.smallest[ack.count] = smallest;
      ack.largest[ack.count++] = largest;
    }
    if (gaps === 0) break;
    largest = smallest - reader.varint() - 2;
  }
  ack.hasEcn = type === Frame.ACK_ECN;
  ack.ect0 = ack.hasEcn ? reader.varint() : 0;
  ack.ect1 = ack.hasEcn ? reader.varint() : 0;
  ack.ce = ack.hasEcn ? reader.varint() : 0;
  return ack;
}

function parseStreamCount(): number {
  const count = reader.varint();
  if (count > Frame.MAX_STREAM_COUNT) throw violation('FRAME_ENCODING_ERROR', 'a stream count is above 2^60');
  return count;
}

function parseNewConnectionId(handler: FrameHandler): void {
  const sequence = reader.varint();
  const retirePriorTo = reader.varint();
  const id = reader.copy(reader.byte());
  if (id.length < 1 || id.length > MAX_ID_LENGTH || retirePriorTo > sequence) {
    throw violation('FRAME_ENCODING_ERROR', 'malformed NEW_CONNECTION_ID');
  }
  handler.onNewConnectionId(sequence, retirePriorTo, id, reader.copy(RESET_TOKEN_LENGTH));
}
