/** The Host with IPv6 beside its IPv4, and frames for it. */
import * as eth from '../../src/eth/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';
import { udpDatagram } from '../support/frames.ts';
import { anyIpv6Packet } from '../support/headers.ts';
import * as four from './host.ts';

export const US = { ...four.US, address: 'fd07::1' };
export const THEM = { ...four.THEM, address: 'fd07::2' };

export function ipFrame(from, to, protocol, payload, { tags, ...fields } = {}) {
  const packet = anyIpv6Packet({
    source: from.address,
    destination: to.address,
    protocol,
    payload,
    ...fields,
  });
  return eth.build({
    source: from.mac,
    destination: to.mac,
    tags,
    etherType: eth.TYPE_IPV6,
    payload: packet,
  });
}

const ends = (from, to) => ({ source: from.address, destination: to.address });
export const udpFrame = (from, to, payload, more) =>
  ipFrame(from, to, 17, udpDatagram(from, to, payload), more);
export const icmpFrame = (from, to, message, more) =>
  ipFrame(from, to, 58, ipv6.icmp.build(message, ends(from, to)), more);
export const discoveryFrame = (from, to, message, more) =>
  ipFrame(from, to, 58, ipv6.discovery.build(message, ends(from, to)), { hopLimit: 255, ...more });
export const fragment = (offset, more) => ({ type: ipv6.FRAGMENT, identification: 1, offset, more });

export class Host extends four.Host {
  constructor({ owned = true, ...options } = {}) {
    super(options);
    this.ipv6 = this.stack.ipv6;
    this.ipv6.configure({
      router: { find: () => ({ kind: 'link', source: US.address }), sourceFor: () => US.address },
      sharedAddresses: owned ? [] : [US.address],
      ownedAddresses: owned ? [US.address] : [],
    });
    this.stack.poll(0);
    this.sent.length = 0;
    this.port = this.bind({ addresses: ['::', 0], number: US.port });
    this.them = this.port.peer(THEM.address, THEM.port);
  }

  knowThem() {
    this.ipv6.neighbours.setStatic(THEM.address, eth.parseMac(THEM.mac));
    return this;
  }

  /** The packets that were sent since the last call. */
  packets() {
    return this.sent
      .splice(0)
      .map(({ frame }) => ({ ...ipv6.parse(frame.payload), to: frame.destination, tags: frame.tags }));
  }
}
