/** The common options of TCP: RFC 9293 §3.2, RFC 7323 and RFC 2018. */
import { checkBytes, checkInteger, invalidArgument } from '../common/arguments.ts';
import { concat, EMPTY, readU16, readU32, writeU32 } from '../common/bytes.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';
import { MAX_OPTIONS_LENGTH, type Option, splitOptions } from '../ip/options.ts';

const MAX_SEGMENT_SIZE = 2;
const WINDOW_SCALE = 3;
const SACK_PERMITTED = 4;
const SACK = 5;
const TIMESTAMPS = 8;
const PAIR_LENGTH = 8;

/** The options of a segment. Those that it does not have are left out. */
export interface TcpOptions {
  maxSegmentSize?: number;
  /** The number of bits by which later windows are shifted. */
  windowScale?: number;
  sackPermitted?: boolean;
  /** The blocks that have arrived. Each has its first sequence number, and the one after its last. */
  sack?: [left: number, right: number][];
  timestamps?: { value: number; echo: number };
  /** Options of other types, and those of the types above that have a wrong length. */
  others?: Option[];
}

const FIELDS = names('maxSegmentSize windowScale sackPermitted sack timestamps others');

const pairAt = (data: Uint8Array, at: number): [number, number] => [readU32(data, at), readU32(data, at + 4)];

/** Takes apart the `options` of a parsed segment. Undefined if one is cut off, or has an impossible length. */
export function parseOptions(bytes: Uint8Array): TcpOptions | undefined {
  const list = splitOptions(checkBytes('options', bytes), 0, bytes.length);
  if (!list) return undefined;
  const options: TcpOptions = {};
  for (const { type, data } of list) {
    if (type === MAX_SEGMENT_SIZE && data.length === 2) options.maxSegmentSize = readU16(data, 0);
    else if (type === WINDOW_SCALE && data.length === 1) options.windowScale = data[0];
    else if (type === SACK_PERMITTED && data.length === 0) options.sackPermitted = true;
    else if (type === SACK && data.length % PAIR_LENGTH === 0)
      options.sack = Array.from({ length: data.length / PAIR_LENGTH }, (_, index) =>
        pairAt(data, index * PAIR_LENGTH),
      );
    else if (type === TIMESTAMPS && data.length === PAIR_LENGTH)
      options.timestamps = { value: readU32(data, 0), echo: readU32(data, 4) };
    else (options.others ??= []).push({ type, data });
  }
  return options;
}

function words(name: string, values: number[]): Uint8Array {
  const data = new Uint8Array(4 * values.length);
  values.forEach((value, index) => writeU32(data, 4 * index, checkInteger(name, value, 0, 0xffffffff)));
  return data;
}

/** The `options` for `build`. They must fit in 40 bytes. */
export function buildOptions(options: TcpOptions): Uint8Array {
  warnOfUnknownOptions('tcp.buildOptions', options, FIELDS);
  const { maxSegmentSize, windowScale, sackPermitted, sack, timestamps, others = [] } = options;
  const parts: Uint8Array[] = [];
  const add = (type: number, data: Uint8Array): unknown =>
    parts.push(Uint8Array.of(type, 2 + data.length), data);
  if (maxSegmentSize !== undefined)
    add(
      MAX_SEGMENT_SIZE,
      Uint8Array.of(checkInteger('maxSegmentSize', maxSegmentSize, 0, 0xffff) >> 8, maxSegmentSize),
    );
  if (sackPermitted) add(SACK_PERMITTED, EMPTY);
  if (timestamps)
    add(
      TIMESTAMPS,
      words('each of timestamps.value and timestamps.echo', [timestamps.value, timestamps.echo]),
    );
  if (windowScale !== undefined)
    add(WINDOW_SCALE, Uint8Array.of(checkInteger('windowScale', windowScale, 0, 0xff)));
  if (sack) {
    if (!Array.isArray(sack) || sack.some((block) => block?.length !== 2))
      throw invalidArgument('sack', 'an array of [left, right] pairs', sack);
    add(SACK, words('an edge in sack', sack.flat()));
  }
  for (const { type, data } of others)
    add(checkInteger("an option's type", type, 2, 0xff), checkBytes("an option's data", data));
  return checkBytes('options', concat(parts), MAX_OPTIONS_LENGTH);
}
