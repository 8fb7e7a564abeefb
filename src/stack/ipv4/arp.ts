/** ARP on the link: asks for neighbours, and answers for owned addresses. */
import * as arp from '../../arp/index.ts';
import { EMPTY } from '../../common/bytes.ts';
import { NO_FRAME } from '../../device/device.ts';
import * as eth from '../../eth/index.ts';
import { ANY_ADDRESS, isValidSource } from '../../ipv4/index.ts';
import { VlanPath } from '../link.ts';
import { Resolver } from '../resolver.ts';

export const EVERYONE = eth.parseMac(eth.BROADCAST_MAC);
const NOBODY = new Uint8Array(eth.MAC_LENGTH);

export class Arp extends Resolver<number> {
  protected readonly anyAddress: number = ANY_ADDRESS;

  /** RFC 5227 §2.3: corrects the caches that know an earlier holder of `address`. */
  announce(address: number): void {
    this.request(address, address);
  }

  /** RFC 826, "Packet Reception". The MAC comes from the message: under VRRP the frame's source is another. */
  handleMessage(frame: number, at: number, length: number): void {
    const { memory, counters, now } = this.link;
    const { owned } = this.addressing;
    const macAt = at + arp.SENDER_MAC;
    if (!arp.checkLength(memory, at, length) || eth.isGroupMac(memory, macAt))
      return void counters.drops.badArp++;
    const sender = arp.senderAddress(memory, at);
    const target = arp.targetAddress(memory, at);
    const isAskingUs = owned.has(target) && arp.operation(memory, at) === arp.REQUEST;
    const vlan = VlanPath.of(memory, frame);

    if (owned.has(sender)) {
      if (!eth.isMac(memory, macAt, this.link.mac)) counters.events.addressConflicts++;
      return;
    }
    if (!vlan && isValidSource(sender)) this.table.confirm(sender, memory, macAt, now, isAskingUs);
    if (!isAskingUs) return;
    const asker = { mac: memory.subarray(macAt, macAt + eth.MAC_LENGTH), address: sender };
    if (this.#send(arp.REPLY, target, asker, vlan?.tags)) counters.events.arpRepliesSent++;
    else counters.drops.replyUnsent++;
  }

  /** ARP can ask from no address at all. */
  protected override sourceFor(target: number): number {
    return super.sourceFor(target) ?? ANY_ADDRESS;
  }

  protected request(source: number, address: number): void {
    if (this.#send(arp.REQUEST, source, { mac: NOBODY, address }))
      this.link.counters.events.arpRequestsSent++;
  }

  #send(operation: number, source: number, target: arp.Station, tags = EMPTY): boolean {
    const { device, memory, mac } = this.link;
    const frame = device.reserve();
    if (frame === NO_FRAME) return false;
    const destination = operation === arp.REQUEST ? EVERYONE : target.mac;
    const headerLength = eth.emit(memory, frame, destination, mac, tags, eth.TYPE_ARP);
    arp.emit(memory, frame + headerLength, operation, { mac, address: source }, target);
    device.commit(frame, eth.pad(memory, frame, headerLength + arp.MESSAGE_LENGTH));
    return true;
  }
}
