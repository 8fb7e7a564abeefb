/** Neighbour discovery on the link (RFC 4861 §7): asks for neighbours, and answers for owned addresses. */
import { EMPTY, equalBytes } from '../../common/bytes.ts';
import { NO_FRAME } from '../../device/device.ts';
import * as eth from '../../eth/index.ts';
import * as ipv6 from '../../ipv6/index.ts';
import { discovery } from '../../ipv6/index.ts';
import { type Link, VlanPath } from '../link.ts';
import type { Network, Resolver } from '../network.ts';

interface Station {
  readonly address: string;
  readonly mac: Uint8Array;
}

const group = (address: Uint8Array): Station => ({
  address: ipv6.formatAddress(address),
  mac: ipv6.multicastMac(address),
});
const ALL_NODES = group(ipv6.parseAddress('ff02::1'));
const SOLICITED_NODES = ipv6.parsePrefix('ff02::1:ff00:0/104');

export class Discovery implements Resolver<string> {
  readonly #network: Network<string>;
  readonly #link: Link;

  constructor(network: Network<string>) {
    this.#network = network;
    this.#link = network.link;
  }

  /** §7.2.6. */
  announce(address: string): void {
    if (this.#advertise(address, ALL_NODES)) this.#link.counters.events.advertisementsSent++;
  }

  /** `bytes` is the ICMPv6 message of the packet at `at`, in the frame at `frame`. */
  handleMessage(frame: number, at: number, bytes: Uint8Array): void {
    const { memory, counters } = this.#link;
    const source = ipv6.formatAddress(memory, at + ipv6.SOURCE);
    const message = discovery.parse(bytes, {
      source,
      destination: ipv6.formatAddress(memory, at + ipv6.DESTINATION),
    });
    const mac = message?.mac === undefined ? undefined : eth.parseMac(message.mac);
    if (message?.checksum !== 'good' || !this.#isValid(message, at) || (mac && eth.isGroupMac(mac, 0)))
      return void counters.drops.badDiscovery++;
    if (message.type === discovery.SOLICITATION) this.#handleSolicitation(frame, source, message.target, mac);
    else if (!this.#network.owns(message.target)) this.#handleAdvertisement(frame, message, mac);
    else if (!eth.isMac(mac ?? memory.subarray(frame + eth.SOURCE), 0, this.#link.mac))
      counters.events.addressConflicts++;
  }

  /** What §7.1 asks of the IP header. */
  #isValid({ type, mac, solicited }: discovery.DiscoveryMessage, at: number): boolean {
    const { memory } = this.#link;
    if (ipv6.hopLimit(memory, at) !== discovery.HOP_LIMIT) return false;
    if (ipv6.isValidSource(memory, at + ipv6.SOURCE))
      return !solicited || !ipv6.isMulticast(memory, at + ipv6.DESTINATION);
    // Someone who tests an address before taking it.
    const isProbe = type === discovery.SOLICITATION && ipv6.isUnspecified(memory, at + ipv6.SOURCE);
    return isProbe && mac === undefined && ipv6.contains(SOLICITED_NODES, memory, at + ipv6.DESTINATION);
  }

  /** §7.2.3, §7.2.4. */
  #handleSolicitation(frame: number, source: string, target: string, mac: Uint8Array | undefined): void {
    const { memory, counters, now } = this.#link;
    if (!this.#network.owns(target)) return void counters.drops.otherAddress++;
    if (this.#network.owns(source)) return void counters.drops.badSource++;
    const vlan = VlanPath.of(memory, frame);
    if (mac && !vlan) this.#network.neighbours.confirm(source, mac, 0, now, true);
    const sender = memory.subarray(frame + eth.SOURCE, frame + eth.SOURCE + eth.MAC_LENGTH);
    const asker = source === '::' ? ALL_NODES : { address: source, mac: mac ?? sender };
    if (this.#advertise(target, asker, vlan?.tags)) counters.events.advertisementsSent++;
    else counters.drops.replyUnsent++;
  }

  /** §7.2.5. */
  #handleAdvertisement(
    frame: number,
    message: discovery.DiscoveryMessage,
    given: Uint8Array | undefined,
  ): void {
    const { memory, now } = this.#link;
    const known = this.#network.neighbours.lastKnown(message.target);
    const mac = given ?? known;
    if (!mac || VlanPath.of(memory, frame)) return;
    // Only an answer shows that a known MAC still works, and only an override changes it.
    if (!known || (equalBytes(mac, known) ? message.solicited : message.override))
      this.#network.neighbours.confirm(message.target, mac, 0, now);
  }

  /** §7.2.2. */
  request(source: string, target: string): void {
    const to = group(ipv6.solicitedNode(ipv6.parseAddress(target)));
    if (this.#send({ type: discovery.SOLICITATION, target }, source, to))
      this.#link.counters.events.solicitationsSent++;
  }

  #advertise(target: string, to: Station, tags?: Uint8Array): boolean {
    const solicited = to !== ALL_NODES;
    return this.#send({ type: discovery.ADVERTISEMENT, target, solicited, override: true }, target, to, tags);
  }

  #send(message: Parameters<typeof discovery.build>[0], source: string, to: Station, tags = EMPTY): boolean {
    const { device, memory, mac } = this.#link;
    const frame = device.reserve();
    if (frame === NO_FRAME) return false;
    const ends = { source, destination: to.address };
    const payload = discovery.build({ ...message, mac: eth.formatMac(mac) }, ends);
    const packet = ipv6.build({
      ...ends,
      protocol: ipv6.PROTOCOL_ICMP,
      hopLimit: discovery.HOP_LIMIT,
      payload,
    });
    const headerLength = eth.emit(memory, frame, to.mac, mac, tags, eth.TYPE_IPV6);
    memory.set(packet, frame + headerLength);
    device.commit(frame, headerLength + packet.length);
    return true;
  }
}
