/** The stack's contract, filled by a second family that is as unlike IPv4 as IPv6 is: 128-bit addresses with scopes. */
import { expect, it } from 'vitest';
import * as eth from '../../src/eth/index.ts';
import { ANY_ADDRESS } from '../../src/ipv4/index.ts';
import * as udp from '../../src/udp/index.ts';
import { Host, THEM, US } from './host.ts';

const TYPE = 0x88b5;
const [LOCAL, REMOTE, ADDRESS_SUM] = ['fe80::1%2', 'fe80::2%2', 0x1fd03];

/** It has no header of its own, and one neighbour. */
function otherFamily(link, transport) {
  const flow = {
    payloadAt: eth.HEADER_LENGTH,
    maxPayload: 1240,
    addressSum: ADDRESS_SUM,
    mustWait: () => false,
    send(frame, length) {
      // Back to ourselves.
      eth.emit(link.memory, frame, link.mac, eth.parseMac(THEM.mac), new Uint8Array(0), TYPE);
      link.device.inject(link.memory.slice(frame, frame + eth.HEADER_LENGTH + length));
      link.device.release(frame);
    },
  };
  return {
    ...{ family: 'IPv6', anyAddress: '::', requiresChecksum: true, waiting: 0, nextTimeout: Infinity },
    isOfFamily: (address) => typeof address === 'string',
    isLocal: (address) => address === LOCAL,
    format: (address) => address,
    route: () => flow,
    stats: () => ({ drops: {}, counters: {} }),
    handleFrame(type, frame, at, length) {
      if (type === TYPE) transport.handleDatagram(frame, link.memory, at, length, REMOTE, LOCAL, ADDRESS_SUM);
      return type === TYPE;
    },
  };
}

it('serves two families on one port, and keeps the checksum where a family requires it', () => {
  const host = new Host({ checksum: 'no-udp' });
  host.stack.add(otherFamily);
  const port = host.bind({ addresses: [ANY_ADDRESS, '::'], number: US.port });
  const peer = port.peer(REMOTE, US.port);
  host.put(peer, 'six', port);
  host.flush(port);
  host.hearDatagram('four');
  expect(host.received.map(({ data, peer: from }) => `${data} ${from.family} ${from.address}`)).toEqual([
    `six IPv6 ${REMOTE}`,
    `four IPv4 ${THEM.address}`,
  ]);
  expect(port.maxPayload(peer)).toBe(1232);

  const payload = udp.build({ sourcePort: 9, destinationPort: US.port, payload: Buffer.from('bare') });
  host.hear(eth.build({ destination: US.mac, source: THEM.mac, etherType: TYPE, payload }));
  expect(host.drops).toEqual({ badUdpChecksum: 1 });
});
