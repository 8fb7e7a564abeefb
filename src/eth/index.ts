/**
 * Ethernet II frames, with up to two VLAN tags. Accessors take `(frame, at)` and trust that `checkLength`
 * has passed; `parse` and `build` are the friendly forms.
 *
 * @module ringstack/eth
 */
import { checkBytes, checkInteger, invalidArgument } from '../common/arguments.ts';
import { readU16, writeU16 } from '../common/bytes.ts';
import { isPartial, type ParseOptions, REPORTED } from '../common/codec.ts';
import { names, warnOfUnknownOptions } from '../common/known-options.ts';
import { formatMac, parseMac } from './mac.ts';

export { BROADCAST_MAC, formatMac, isGroupMac, isMac, MAC_LENGTH, parseMac } from './mac.ts';

/** Without tags. */
export const HEADER_LENGTH = 14;
/** Of one VLAN tag. */
export const TAG_LENGTH = 4;
/** A third tag counts as the start of the payload. */
export const MAX_TAGS = 2;
/** Shorter frames are padded with zeros. The frame check sequence is not counted. */
export const MIN_FRAME_LENGTH = 60;

export const TYPE_IPV4 = 0x0800;
export const TYPE_ARP = 0x0806;
export const TYPE_IPV6 = 0x86dd;
/** IEEE 802.1Q. */
export const TYPE_VLAN = 0x8100;
/** IEEE 802.1ad, the outer tag of QinQ. */
export const TYPE_SERVICE_VLAN = 0x88a8;

/** Where the destination MAC starts in a frame. */
export const DESTINATION = 0;
/** Where the source MAC starts in a frame. */
export const SOURCE = 6;
/** Where the tags start in a frame that has any. */
export const TAGS = 12;

const isTag = (type: number): boolean => type === TYPE_VLAN || type === TYPE_SERVICE_VLAN;

/** Whether `length` bytes hold the whole header, tags included. */
export function checkLength(frame: Uint8Array, at: number, length: number): boolean {
  return length >= HEADER_LENGTH && length >= headerLength(frame, at, length);
}

/** Tags included. Nothing is read beyond `length`. */
export function headerLength(frame: Uint8Array, at: number, length = frame.length - at): number {
  const longest = HEADER_LENGTH + MAX_TAGS * TAG_LENGTH;
  let end = HEADER_LENGTH;
  while (end < longest && end <= length && isTag(readU16(frame, at + end - 2))) end += TAG_LENGTH;
  return end;
}

/** The type of the payload, under any tags. */
export function etherType(frame: Uint8Array, at: number): number {
  return readU16(frame, at + headerLength(frame, at) - 2);
}

/** Writes a header, and returns its length. `tags` are as on the wire, and may be empty. */
export function emit(
  frame: Uint8Array,
  at: number,
  destination: Uint8Array,
  source: Uint8Array,
  tags: Uint8Array,
  type: number,
): number {
  frame.set(destination, at + DESTINATION);
  frame.set(source, at + SOURCE);
  frame.set(tags, at + TAGS);
  writeU16(frame, at + TAGS + tags.length, type);
  return HEADER_LENGTH + tags.length;
}

/** Zeroes a short frame up to the minimum, so that no stale byte leaves. Returns the length to send. */
export function pad(frame: Uint8Array, at: number, length: number): number {
  for (; length < MIN_FRAME_LENGTH; length++) frame[at + length] = 0;
  return length;
}

/** One VLAN tag (IEEE 802.1Q). */
export interface VlanTag {
  /** `TYPE_VLAN` or `TYPE_SERVICE_VLAN`. */
  type: number;
  priority: number;
  dropEligible: boolean;
  id: number;
}

/** What `parse` gives. */
export interface EthernetFrame {
  destination: string;
  source: string;
  /** Outermost first. */
  tags: VlanTag[];
  etherType: number;
  /** A view of the frame, with any padding: only the layer above knows where it ends. */
  payload: Uint8Array;
}

/** What `build` takes. Fields that are left out get their usual values. */
export interface EthernetFrameInit extends Omit<EthernetFrame, 'tags'> {
  tags?: (Partial<VlanTag> & Pick<VlanTag, 'id'>)[];
  /** `padding` is the number of zeros to add, in place of those that make a frame `MIN_FRAME_LENGTH` long. */
  override?: { padding?: number };
}

const FIELDS = names('destination source tags etherType payload override');
const TAG_FIELDS = names('type priority dropEligible id');

/**
 * A frame does not say how long it is, so `partial` matters only if it ends inside a VLAN tag. `etherType` is then that
 * tag's type.
 */
export function parse(frame: Uint8Array, options: ParseOptions | undefined): EthernetFrame | undefined;
/** Undefined if `frame` is too short. */
export function parse(frame: Uint8Array): EthernetFrame | undefined;
export function parse(frame: Uint8Array, options?: ParseOptions): EthernetFrame | undefined {
  const partial = isPartial('eth.parse', options);
  let payloadAt = headerLength(frame, 0);
  if (partial && payloadAt > frame.length) payloadAt -= TAG_LENGTH;
  if (payloadAt < HEADER_LENGTH || payloadAt > frame.length) return undefined;
  const tags: VlanTag[] = [];
  for (let at = TAGS; at + TAG_LENGTH < payloadAt; at += TAG_LENGTH) {
    const control = readU16(frame, at + 2);
    const dropEligible = (control & 0x1000) !== 0;
    tags.push({ type: readU16(frame, at), priority: control >> 13, dropEligible, id: control & 0xfff });
  }
  return {
    destination: formatMac(frame, DESTINATION),
    source: formatMac(frame, SOURCE),
    tags,
    etherType: readU16(frame, payloadAt - 2),
    payload: frame.subarray(payloadAt),
  };
}

function buildTags(tags: NonNullable<EthernetFrameInit['tags']>): Uint8Array {
  const bytes = new Uint8Array(checkInteger('the number of tags', tags.length, 0, MAX_TAGS) * TAG_LENGTH);
  tags.forEach((tag, index) => {
    warnOfUnknownOptions('a VLAN tag', tag, TAG_FIELDS);
    const { type = TYPE_VLAN, priority = 0, dropEligible = false, id } = tag;
    if (!isTag(type)) throw invalidArgument("a tag's type", '0x8100 or 0x88a8', type);
    checkInteger("a tag's priority", priority, 0, 7);
    checkInteger("a tag's id", id, 0, 0xfff);
    writeU16(bytes, index * TAG_LENGTH, type);
    writeU16(bytes, index * TAG_LENGTH + 2, (priority << 13) | (dropEligible ? 0x1000 : 0) | id);
  });
  return bytes;
}

/**
 * A new frame, padded to `MIN_FRAME_LENGTH`. If `etherType` is that of a VLAN tag, `payload` must start with the
 * rest of that tag, and `parse` gives it in `tags`.
 */
export function build(init: EthernetFrameInit): Uint8Array {
  warnOfUnknownOptions('eth.build', init, FIELDS, REPORTED);
  warnOfUnknownOptions("eth.build's override", init.override, { padding: true });
  const { destination, source, tags = [], etherType, payload } = init;
  const tagBytes = buildTags(tags);
  const length = HEADER_LENGTH + tagBytes.length + checkBytes('payload', payload).length;
  const padding = init.override?.padding ?? Math.max(MIN_FRAME_LENGTH - length, 0);
  const frame = new Uint8Array(length + checkInteger('override.padding', padding, 0, 0xffff));
  const type = checkInteger('etherType', etherType, 0, 0xffff);
  const payloadAt = emit(
    frame,
    0,
    parseMac(destination, 'destination'),
    parseMac(source, 'source'),
    tagBytes,
    type,
  );
  frame.set(payload, payloadAt);
  if (!checkLength(frame, 0, length))
    throw invalidArgument('etherType', "the payload's type (VLAN tags go in `tags`)", type);
  return frame;
}
