/** ARP on the link: asks for neighbours, and answers for owned addresses. */
import * as arp from '../../arp/index.ts';
import { EMPTY } from '../../common/bytes.ts';
import { NO_FRAME } from '../../device/device.ts';
import * as eth from '../../eth/index.ts';
import { isValidSource } from '../../ipv4/index.ts';
import { VlanPath } from '../link.ts';
import { EVERYONE, type Network, type Resolver } from '../network.ts';

const NOBODY = new Uint8Array(eth.MAC_LENGTH);

export class Arp implements Resolver<number> {
  readonly #network: Network<number>;

  constructor(network: Network<number>) {
    this.#network = network;
  }

  /** RFC 5227 §2.3. */
  announce(address: number): void {
    this.request(address, address);
  }

  /** RFC 826, "Packet Reception". The MAC comes from the message: under VRRP the frame's source is another. */
  handleMessage(frame: number, at: number, length: number): void {
    const network = this.#network;
    const { memory, mac, counters, now } = network.link;
    const macAt = at + arp.SENDER_MAC;
    if (!arp.checkLength(memory, at, length) || eth.isGroupMac(memory, macAt))
      return void counters.drops.badArp++;
    const sender = arp.senderAddress(memory, at);
    const target = arp.targetAddress(memory, at);
    const isAskingUs = network.owns(target) && arp.operation(memory, at) === arp.REQUEST;
    const vlan = VlanPath.of(memory, frame);

    if (network.owns(sender)) {
      if (!eth.isMac(memory, macAt, mac)) counters.events.addressConflicts++;
      return;
    }
    if (!vlan && isValidSource(sender)) network.neighbours.confirm(sender, memory, macAt, now, isAskingUs);
    if (!isAskingUs) return;
    const asker = { mac: memory.subarray(macAt, macAt + eth.MAC_LENGTH), address: sender };
    if (this.#send(arp.REPLY, target, asker, vlan?.tags)) counters.events.arpRepliesSent++;
    else counters.drops.replyUnsent++;
  }

  request(source: number, address: number): void {
    if (this.#send(arp.REQUEST, source, { mac: NOBODY, address }))
      this.#network.link.counters.events.arpRequestsSent++;
  }

  #send(operation: number, source: number, target: arp.Station, tags = EMPTY): boolean {
    const { device, memory, mac } = this.#network.link;
    const frame = device.reserve();
    if (frame === NO_FRAME) return false;
    const destination = operation === arp.REQUEST ? EVERYONE : target.mac;
    const headerLength = eth.emit(memory, frame, destination, mac, tags, eth.TYPE_ARP);
    arp.emit(memory, frame + headerLength, operation, { mac, address: source }, target);
    device.commit(frame, eth.pad(memory, frame, headerLength + arp.MESSAGE_LENGTH));
    return true;
  }
}
