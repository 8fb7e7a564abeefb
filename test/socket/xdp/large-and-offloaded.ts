/** What jumbo frames and checksum offload must do on any link: veth here, and NICs in a guest. */
import { expect } from 'vitest';
import { ipToBytes } from '../../../src/linux/ip.ts';
import { expectDatagrams, pattern, put } from '../network.ts';

export const FAMILIES = [
  { family: 'IPv4', near: '10.77.0.1', far: '10.77.0.2', headers: 28 },
  { family: 'IPv6', near: 'fd77::1', far: 'fd77::2', headers: 48 },
];

export function setMtu(network, mtu) {
  network.run(`ip link set ${network.iface} mtu ${mtu}`);
  network.runFar(`ip link set ${network.farHost.iface} mtu ${mtu}`);
}

export function addIpv6(network) {
  network.run(`ip address replace fd77::1/64 dev ${network.iface} nodad`);
  network.runFar(`ip address replace fd77::2/64 dev ${network.farHost.iface} nodad`);
}

/** The far kernel's count of UDP datagrams that it found wrong, over both families. */
export function farChecksumErrors(network) {
  const text = network.runFar('cat /proc/net/snmp /proc/net/snmp6');
  const [names, values] = text.match(/^Udp: .*/gm).map((line) => line.split(' '));
  return Number(values[names.indexOf('InCsumErrors')]) + Number(/Udp6InCsumErrors\s+(\d+)/.exec(text)[1]);
}

/** A payload whose checksum computes to zero, and so must be sent as 0xffff. */
export function summingToZero(from, to) {
  const payload = Buffer.from('its checksum is zero\0\0');
  const addresses = Buffer.concat([ipToBytes(from.address), ipToBytes(to.address), payload]);
  let sum = 17 + from.port + to.port + 2 * (8 + payload.length);
  for (let at = 0; at < addresses.length; at += 2) sum += addresses.readUInt16BE(at);
  payload.writeUInt16BE(0xffff - (sum % 0xffff), payload.length - 2);
  return payload;
}

/** Sends each size to the far kernel and has it echoed, with none by way of our own kernel. */
export async function expectRoundTrips(network, socket, farAddress, sizes) {
  const far = await network.farSocket({ address: farAddress });
  far.on('message', (data, { port, address }) => far.send(data, port, address));
  const peer = socket.peer(farAddress, far.port);
  const datagrams = [summingToZero(socket.local, peer), ...sizes.map((size) => pattern(size))];
  socket.received.length = 0;
  for (const data of datagrams) await put(socket, peer, data);
  socket.flush();
  await expectDatagrams(far, datagrams);
  await expectDatagrams(socket, datagrams);
  expect(socket.stats().counters).toMatchObject({
    sentViaKernel: 0,
    receivedViaKernel: 0,
    fragmentsSent: 0,
    datagramsReassembled: 0,
  });
  expect(farChecksumErrors(network)).toBe(0);
}
