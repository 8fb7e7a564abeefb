import { AF_INET } from '../../../shim/libc.ts';
import { ipToText } from '../../linux/ip.ts';
import type { Peer } from '../contract.ts';
import { IP_PKTINFO, IPV6_PKTINFO, SOL_IP, SOL_IPV6 } from './constants.ts';
import { CMSG_DATA, type MessageTable } from './messages.ts';
import { decodeSockaddr, SOCKADDR_LENGTH } from './sockaddr.ts';

/** A peer's key is a few words: its sockaddr, then the local address that it sent to, if that matters. */
const NAME_WORDS = SOCKADDR_LENGTH / 4;
const IPV4_NAME_WORDS = 2;
const FLOW_LABEL = 1;
const SOURCE_KIND = NAME_WORDS;
const SOURCE = SOURCE_KIND + 1;
const SOURCE_WORDS = 5;
/** A group that it sent to is kept where no answer is sent from it: in ipi_addr, or as a source of no kind. */
const IPV4_GROUP = SOURCE + 2;
const KEY_WORDS = SOURCE + SOURCE_WORDS;

/** A source is nothing, an in_pktinfo or an in6_pktinfo; its kind is its number of words. */
const NO_SOURCE = 0;
const IPV4_SOURCE = 3;
const IPV6_SOURCE = 5;

const MAX_CACHED_PEERS = 16_384;

export class KernelPeer implements Peer {
  readonly address: string;
  readonly port: number;
  readonly family: Peer['family'];
  /** An IPv6 socket reaches a mapped address by IPv4, with IPv4's control messages. */
  readonly usesIpv4: boolean;
  readonly #key: number[] = [];
  #maxPayload = 0;

  /** `key` is a sockaddr, or a whole key. */
  constructor(key: Buffer) {
    ({ address: this.address, port: this.port, family: this.family } = decodeSockaddr(key));
    this.usesIpv4 = this.family === 'IPv4' || /^::ffff:\d+\./.test(this.address);
    for (let at = 0; at < 4 * KEY_WORDS; at += 4) this.#key.push(at < key.length ? key.readInt32LE(at) : 0);
  }

  /** The address that it sent to, without a zone, if the socket is bound to every one. */
  get localAddress(): string | undefined {
    const kind = this.#key[SOURCE_KIND];
    if (kind === NO_SOURCE) return undefined;
    return kind === IPV4_SOURCE ? this.#addressAt(SOURCE + 1, 1) : this.#addressAt(SOURCE, 4);
  }

  /** The multicast group that it sent to, if the socket is bound to every address. */
  get group(): string | undefined {
    const key = this.#key;
    if (key[SOURCE_KIND] === IPV4_SOURCE) return key[IPV4_GROUP] ? this.#addressAt(IPV4_GROUP, 1) : undefined;
    return key[SOURCE_KIND] === NO_SOURCE && key[SOURCE] ? this.#addressAt(SOURCE, 4) : undefined;
  }

  matches(key: Int32Array): boolean {
    const own = this.#key;
    for (let word = 0; word < KEY_WORDS; word++) if (own[word] !== key[word]) return false;
    return true;
  }

  maxPayload(lookUp: (address: string) => number): number {
    return (this.#maxPayload ||= lookUp(this.address));
  }

  /** Addresses message `index` to this peer, and returns where its control messages end so far. */
  writeTo(table: MessageTable, index: number): number {
    const { words } = table;
    const key = this.#key;
    const name = table.name(index);
    for (let word = 0; word < NAME_WORDS; word++) words[name + word] = key[word];

    const control = table.control(index);
    const kind = key[SOURCE_KIND];
    if (kind === NO_SOURCE) return control;
    if (kind === IPV4_SOURCE) table.startControl(control, SOL_IP, IP_PKTINFO, 4 * kind);
    else table.startControl(control, SOL_IPV6, IPV6_PKTINFO, 4 * kind);
    for (let word = 0; word < kind; word++) words[control + CMSG_DATA + word] = key[SOURCE + word];
    return table.nextControl(control);
  }

  #addressAt(word: number, words: number): string {
    return ipToText(new Uint8Array(Int32Array.from(this.#key.slice(word, word + words)).buffer));
  }
}

const key = new Int32Array(KEY_WORDS);
const keyBytes = Buffer.from(key.buffer);
const cache = new Map<number, KernelPeer>();
let latest: KernelPeer | undefined;

function readKey(words: Int32Array, name: number, ipv4Info: number, ipv6Info: number): void {
  const ipv4 = (words[name] & 0xffff) === AF_INET;
  const length = ipv4 ? IPV4_NAME_WORDS : NAME_WORDS;
  for (let word = 0; word < KEY_WORDS; word++) key[word] = word < length ? words[name + word] : 0;
  if (!ipv4) key[FLOW_LABEL] = 0;

  if (ipv4Info) {
    // ipi_spec_dst, which for a broadcast is the interface's own address.
    key[SOURCE_KIND] = IPV4_SOURCE;
    key[SOURCE + 1] = words[ipv4Info + 1];
    if ((words[ipv4Info + 2] & 0xf0) === 0xe0) key[IPV4_GROUP] = words[ipv4Info + 2];
  } else if (ipv6Info) {
    const multicast = (words[ipv6Info] & 0xff) === 0xff;
    // The interface is pinned only for a link-local address, which means nothing without one.
    const linkLocal = (words[ipv6Info] & 0xc0ff) === 0x80fe;
    key[SOURCE_KIND] = multicast ? NO_SOURCE : IPV6_SOURCE;
    for (let word = 0; word < (linkLocal ? 5 : 4); word++) key[SOURCE + word] = words[ipv6Info + word];
  }
}

/** The sender of a received message, given where its sockaddr and its packet information (or 0) are. */
export function senderOf(words: Int32Array, name: number, ipv4Info: number, ipv6Info: number): KernelPeer {
  readKey(words, name, ipv4Info, ipv6Info);
  if (latest?.matches(key)) return latest;

  let hash = 0;
  for (let word = 0; word < KEY_WORDS; word++) hash = Math.imul(hash ^ (hash >>> 15) ^ key[word], 0x9e3779b1);
  latest = cache.get(hash >> 2);
  if (latest?.matches(key)) return latest;

  if (cache.size === MAX_CACHED_PEERS) cache.clear();
  latest = new KernelPeer(keyBytes);
  cache.set(hash >> 2, latest);
  return latest;
}
