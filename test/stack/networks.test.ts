import { expect, it } from 'vitest';
import * as udp from '../../src/udp/index.ts';
import * as four from './host.ts';
import { Host, ipFrame, THEM, udpFrame, US } from './ipv6-host.ts';

it('serves two families on one port, and keeps the checksum where a family requires it', () => {
  const host = new Host({ checksum: 'no-udp' }).knowThem();
  host.hear(udpFrame(THEM, US, Buffer.from('six')));
  host.hearDatagram('four');
  expect(host.received.map(({ data, peer: from }) => `${data} ${from.family} ${from.address}`)).toEqual([
    `six IPv6 ${THEM.address}`,
    `four IPv4 ${four.THEM.address}`,
  ]);
  expect(host.port.maxPayload(host.them)).toBe(1452);

  host.send(host.them, 'summed');
  const [sent] = host.packets();
  expect(udp.parse(sent.payload, sent).checksum).toBe('good');

  const bare = udp.build({ sourcePort: 9, destinationPort: US.port, payload: Buffer.from('bare') });
  host.hear(ipFrame(THEM, US, 17, bare));
  expect(host.drops).toEqual({ badUdpChecksum: 1 });
});
