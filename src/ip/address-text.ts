/** Addresses from text. Undefined for anything else. */
import { writeU16 } from '../common/bytes.ts';

const DOTTED = /^(0|[1-9]\d{0,2})\.(0|[1-9]\d{0,2})\.(0|[1-9]\d{0,2})\.(0|[1-9]\d{0,2})$/;
const GROUP = /^[\da-f]{1,4}$/i;
const GROUPS = 8;

export function tryParseIpv4(text: unknown): number | undefined {
  const octets = typeof text === 'string' ? DOTTED.exec(text)?.slice(1).map(Number) : undefined;
  return octets?.every((octet) => octet < 256)
    ? octets.reduce((address, octet) => address * 256 + octet)
    : undefined;
}

/** RFC 4291 §2.2. The last two groups may be written as an IPv4 address. */
export function tryParseIpv6(text: unknown): Uint8Array | undefined {
  if (typeof text !== 'string') return undefined;
  const lastAt = text.lastIndexOf(':') + 1;
  const dotted = tryParseIpv4(text.slice(lastAt));
  const hex =
    dotted === undefined
      ? text
      : `${text.slice(0, lastAt)}${(dotted >>> 16).toString(16)}:${(dotted & 0xffff).toString(16)}`;
  const halves = hex.split('::').map((half) => (half === '' ? [] : half.split(':')));
  const [head, tail = []] = halves;
  const zeros = GROUPS - head.length - tail.length;
  if (halves.length === 1 ? zeros !== 0 : halves.length > 2 || zeros < 1) return undefined;
  const groups = [...head, ...Array<string>(zeros).fill('0'), ...tail];
  if (!groups.every((group) => GROUP.test(group))) return undefined;
  const address = new Uint8Array(2 * GROUPS);
  groups.forEach((group, index) => writeU16(address, 2 * index, parseInt(group, 16)));
  return address;
}
