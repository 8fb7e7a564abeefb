/** ICMP messages (RFC 792). Accessors trust that `checkLength` has passed. */
import { checksum, finish } from '../checksum/index.ts';
import { sumOnce } from '../checksum/sum.ts';
import { checkBytes, checkInteger } from '../common/arguments.ts';
import { readU32, writeU16, writeU32 } from '../common/bytes.ts';
import { applyOverride, isPartial, type ParseOptions, reportedIn } from '../common/codec.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';

/** The type, the code, the checksum and `rest`. */
export const HEADER_LENGTH = 8;

export const ECHO_REPLY = 0;
/** The type Destination Unreachable. */
export const UNREACHABLE = 3;
export const ECHO_REQUEST = 8;
/** The type that reports that a TTL, or the time for reassembly, ran out. */
export const TIME_EXCEEDED = 11;
/** The type that reports a bad field in an IP header. */
export const PARAMETER_PROBLEM = 12;

/** Codes of `UNREACHABLE`. */
export const PROTOCOL_UNREACHABLE = 2;
/** A code of `UNREACHABLE`. */
export const PORT_UNREACHABLE = 3;

const CODE = 1;
const CHECKSUM = 2;
const REST = 4;

/** Linux's errno for each code of `UNREACHABLE`, where that is not EHOSTUNREACH. */
const UNREACHABLE_ERRNOS: Partial<Record<number, string>> = {
  0: 'ENETUNREACH',
  2: 'ENOPROTOOPT',
  3: 'ECONNREFUSED',
  4: 'EMSGSIZE',
  6: 'ENETUNREACH',
  7: 'EHOSTDOWN',
  9: 'ENETUNREACH',
  11: 'ENETUNREACH',
};

/** Whether `length` bytes hold a header. */
export function checkLength(length: number): boolean {
  return length >= HEADER_LENGTH;
}

/** Such as `ECHO_REQUEST`. */
export function type(message: Uint8Array, at: number): number {
  return message[at];
}

/** Its meaning depends on the type. */
export function code(message: Uint8Array, at: number): number {
  return message[at + CODE];
}

/** `length` is that of the whole message. */
export function hasValidChecksum(message: Uint8Array, at: number, length: number): boolean {
  return checksum(message, at, length) === 0;
}

/** What a socket is told of this message, such as `ECONNREFUSED`. Undefined unless it reports an error. */
export function errnoOf(type: number, code: number): string | undefined {
  if (type === UNREACHABLE) return UNREACHABLE_ERRNOS[code] ?? 'EHOSTUNREACH';
  if (type === TIME_EXCEEDED) return 'EHOSTUNREACH';
  return type === PARAMETER_PROBLEM ? 'EPROTO' : undefined;
}

/** What `parse` gives. */
export interface IcmpMessage {
  type: number;
  code: number;
  /** The header's second word: an echo's identifier and sequence number, or the next hop's MTU. */
  rest: number;
  /** An echo's data, or the start of the packet that an error is about. */
  payload: Uint8Array;
}

/** What `build` takes. `code` and `rest` are 0 if they are left out. */
export type IcmpMessageInit = Pick<IcmpMessage, 'type' | 'payload'> &
  Partial<IcmpMessage> & {
    /** A value to write in place of the right one. */
    override?: { checksum?: number };
  };

const FIELDS = names('type code rest payload override');

/** A message does not say how long it is. So with `partial`, a checksum that is not `good` is `unchecked`. */
export function parse(
  bytes: Uint8Array,
  options: ParseOptions | undefined,
): (IcmpMessage & { checksum: 'good' | 'bad' | 'unchecked' }) | undefined;
/** Undefined if `bytes` is too short. A wrong checksum is reported, not refused. */
export function parse(bytes: Uint8Array): (IcmpMessage & { checksum: 'good' | 'bad' }) | undefined;
export function parse(
  bytes: Uint8Array,
  options?: ParseOptions,
): (IcmpMessage & { checksum: string }) | undefined {
  const ifWrong = isPartial('icmp.parse', options) ? 'unchecked' : 'bad';
  if (!checkLength(bytes.length)) return undefined;
  return {
    type: type(bytes, 0),
    code: code(bytes, 0),
    checksum: finish(sumOnce(bytes)) === 0 ? 'good' : ifWrong,
    rest: readU32(bytes, REST),
    payload: bytes.subarray(HEADER_LENGTH),
  };
}

/** A new message, with its checksum. */
export function build(message: IcmpMessageInit): Uint8Array {
  warnOfUnknownOptions('icmp.build', message, FIELDS, reportedIn(message));
  const { type, code = 0, rest = 0, payload } = message;
  const bytes = new Uint8Array(HEADER_LENGTH + checkBytes('payload', payload).length);
  bytes[0] = checkInteger('type', type, 0, 0xff);
  bytes[CODE] = checkInteger('code', code, 0, 0xff);
  writeU32(bytes, REST, checkInteger('rest', rest, 0, 0xffffffff));
  bytes.set(payload, HEADER_LENGTH);
  writeU16(bytes, CHECKSUM, checksum(bytes));
  applyOverride(bytes, message.override, { checksum: [CHECKSUM, 0, 16] });
  return bytes;
}
