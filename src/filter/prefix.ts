/** A rule's address or prefix, as the 32-bit words that packets are compared with. */
import { isIP } from 'node:net';
import { equalBytes, readU32, writeU32 } from '../common/bytes.ts';
import * as ipv4 from '../ipv4/address.ts';
import * as ipv6 from '../ipv6/address.ts';
import { expected, invalidRule } from './errors.ts';

export const ANY_VERSION = 0;

/** Both are signed. */
interface Word {
  readonly address: number;
  readonly mask: number;
}

/** Its own word is the first, which is all that IPv4 has. */
export interface CompiledPrefix extends Word {
  readonly version: number;
  /** IPv6's other three. */
  readonly rest: readonly Word[];
}

function wordsOf(version: number, address: Uint8Array, prefixLength: number): CompiledPrefix {
  const masks = ipv6.networkOf(new Uint8Array(ipv6.ADDRESS_LENGTH).fill(0xff), prefixLength);
  const [first, ...rest] = [0, 4, 8, 12].map((at) => ({
    address: readU32(address, at) | 0,
    mask: readU32(masks, at) | 0,
  }));
  return { version, ...first, rest };
}

export function compilePrefix(prefix: unknown): CompiledPrefix {
  const address = new Uint8Array(ipv6.ADDRESS_LENGTH);
  if (prefix === undefined) return wordsOf(ANY_VERSION, address, 0);
  const match = typeof prefix === 'string' ? /^([\da-f:.]+)(?:\/(0|[1-9]\d{0,2}))?$/i.exec(prefix) : null;
  const [whole, text = '', bits] = match ?? [];
  const version = isIP(text);
  const longest = version === 4 ? 32 : 128;
  const prefixLength = Number(bits ?? longest);
  if (version === 0 || prefixLength > longest)
    throw expected('an IPv4 address or prefix, such as 10.0.0.0/8, or an IPv6 one', prefix);
  if (version === 4) writeU32(address, 0, ipv4.parseAddress(text));
  else address.set(ipv6.parseAddress(text));
  if (ipv6.isMapped(address))
    throw invalidRule(
      `${whole} would match nothing, since such a peer's packets are IPv4. Write it as IPv4.`,
    );

  const network = ipv6.networkOf(address, prefixLength);
  if (equalBytes(network, address)) return wordsOf(version, address, prefixLength);
  // Masking it quietly could turn a rule for one host into a rule for its whole network.
  const meant = version === 4 ? ipv4.formatAddress(readU32(network, 0)) : ipv6.formatAddress(network);
  throw invalidRule(`${whole} has bits past its prefix. Write ${meant}/${bits}, or ${text} alone.`);
}
