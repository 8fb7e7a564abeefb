/** The peer's control stream (RFC 9114 §6.2.1), and the settings that open ours. */
import { readVarint, varintLengthAt } from '../../quic/wire/varint.ts';
import { Violation } from '../errors.ts';
import {
  CANCEL_PUSH,
  type FrameHandler,
  FrameReader,
  GOAWAY,
  integerFrame,
  MAX_PUSH_ID,
  PRIORITY_UPDATE,
  PUSH_PRIORITY_UPDATE,
  SETTINGS,
} from '../wire/frames.ts';
import { MAX_PRIORITY_LENGTH, parsePriority, type Priority } from '../wire/priority.ts';
import type { DecoderLimits } from '../qpack/decoder.ts';
import type { Extension } from './session.ts';

const QPACK_MAX_TABLE_CAPACITY = 0x01;
const MAX_FIELD_SECTION_SIZE = 0x06;
const QPACK_BLOCKED_STREAMS = 0x07;
/** Of the form that peers must ignore; sending one keeps them honest (RFC 9114 §7.2.4.1). */
const RESERVED_SETTING = 0x1f * 7 + 0x21;
const HTTP2_SETTINGS = [0x00, 0x02, 0x03, 0x04, 0x05];

const MAX_SETTINGS_LENGTH = 16_384;
const MAX_VARINT_LENGTH = 8;

export function settingsFrame(limits: DecoderLimits, more: readonly number[] = []): Uint8Array {
  const settings = [
    [QPACK_MAX_TABLE_CAPACITY, limits.maxTableCapacity],
    [MAX_FIELD_SECTION_SIZE, limits.maxSectionSize],
    [QPACK_BLOCKED_STREAMS, limits.maxBlockedStreams],
    [RESERVED_SETTING, 0],
    more,
  ];
  return integerFrame(SETTINGS, settings.flat());
}

export class ControlStreamReader implements FrameHandler {
  /** The peer's limit on the sections that we send. */
  maxSectionSize = Infinity;
  onPriority: ((streamId: number, priority: Priority) => void) | undefined;

  readonly #frames = new FrameReader(this);
  readonly #fromClient: boolean;
  readonly #onGoaway: (id: number) => void;
  readonly #extension: Extension | undefined;
  #hasSettings = false;
  #goawayId = Infinity;
  #maxPushId = 0;

  constructor(fromClient: boolean, onGoaway: (id: number) => void, extension?: Extension) {
    this.#extension = extension;
    this.#fromClient = fromClient;
    this.#onGoaway = onGoaway;
  }

  read(bytes: Uint8Array, start: number, end: number): void {
    while (start < end) start = this.#frames.step(bytes, start, end);
  }

  checkFrame(type: number, length: number, known: boolean): void {
    if (!this.#hasSettings) {
      if (type !== SETTINGS)
        throw new Violation('H3_MISSING_SETTINGS', 'the first control frame is not SETTINGS');
      if (length > MAX_SETTINGS_LENGTH) throw new Violation('H3_EXCESSIVE_LOAD', 'SETTINGS is too long');
    } else if (type === GOAWAY || type === CANCEL_PUSH || (type === MAX_PUSH_ID && this.#fromClient)) {
      if (length > MAX_VARINT_LENGTH) throw wrongLength();
    } else if (type === PRIORITY_UPDATE && this.#fromClient) {
      if (length > MAX_VARINT_LENGTH + MAX_PRIORITY_LENGTH)
        throw new Violation('H3_EXCESSIVE_LOAD', 'PRIORITY_UPDATE is too long');
    } else if (type === PUSH_PRIORITY_UPDATE && this.#fromClient) {
      throw new Violation('H3_ID_ERROR', 'PRIORITY_UPDATE names a push that was never promised');
    } else if (known) {
      throw new Violation('H3_FRAME_UNEXPECTED', `frame type ${type} on the control stream`);
    } else {
      this.#extension?.checkUnknownFrame(type);
    }
  }

  handleData(): void {}

  handleFrame(type: number, bytes: Uint8Array, start: number, end: number): void {
    if (type === PRIORITY_UPDATE) return this.#handlePriority(bytes, start, end);
    const values = readIntegers(bytes, start, end);
    if (type === SETTINGS) return this.#handleSettings(values);
    if (values.length !== 1) throw wrongLength();
    const [id] = values;

    if (type === CANCEL_PUSH)
      throw new Violation('H3_ID_ERROR', 'CANCEL_PUSH names a push that was never promised');
    if (type === MAX_PUSH_ID) {
      if (id < this.#maxPushId) throw new Violation('H3_ID_ERROR', 'MAX_PUSH_ID went down');
      this.#maxPushId = id;
      return;
    }
    // The stream's type is read from the last byte, because 2^62 - 4 is a usual value and `id` is rounded.
    if (!this.#fromClient && bytes[end - 1] & 3)
      throw new Violation('H3_ID_ERROR', 'GOAWAY names no request stream');
    if (id > this.#goawayId) throw new Violation('H3_ID_ERROR', 'GOAWAY went up');
    this.#goawayId = id;
    this.#onGoaway(id);
  }

  /** RFC 9218 §7.2. A value that cannot be parsed changes nothing. */
  #handlePriority(bytes: Uint8Array, start: number, end: number): void {
    const valueAt = start + varintLengthAt(bytes[start]);
    if (start === end || valueAt > end) throw wrongLength();
    if (bytes[valueAt - 1] & 3) throw new Violation('H3_ID_ERROR', 'PRIORITY_UPDATE names no request stream');
    const priority = parsePriority(String.fromCharCode(...bytes.subarray(valueAt, end)));
    if (priority) this.onPriority?.(readVarint(bytes, start), priority);
  }

  #handleSettings(values: number[]): void {
    if (values.length % 2 !== 0) throw wrongLength();
    const seen = new Map<number, number>();
    for (let at = 0; at < values.length; at += 2) {
      const id = values[at];
      if (HTTP2_SETTINGS.includes(id)) throw new Violation('H3_SETTINGS_ERROR', `setting ${id} is HTTP/2's`);
      if (seen.has(id)) throw new Violation('H3_SETTINGS_ERROR', `setting ${id} is repeated`);
      // Different identifiers above 2^53 can round to one number.
      if (Number.isSafeInteger(id)) seen.set(id, values[at + 1]);
      if (id === MAX_FIELD_SECTION_SIZE) this.maxSectionSize = values[at + 1];
    }
    this.#hasSettings = true;
    this.#extension?.handleSettings(seen);
  }
}

function readIntegers(bytes: Uint8Array, start: number, end: number): number[] {
  const values: number[] = [];
  for (let at = start; at < end; at += varintLengthAt(bytes[at])) {
    if (at + varintLengthAt(bytes[at]) > end) throw wrongLength();
    values.push(readVarint(bytes, at));
  }
  return values;
}

function wrongLength(): Violation {
  return new Violation('H3_FRAME_ERROR', "a control frame's length does not match its fields");
}
