// Needs root. Spreads the UDP clients of one interface over the servers of another, and brings their replies back.
// Usage: udp-balancer.ts eth0,192.0.2.1 eth1,10.0.0.1 PORT SERVER_MAC,SERVER_ADDRESS...
// Both addresses are the host's own, so the kernel answers ARP. It handles IPv4 without VLAN tags or fragments.
import * as eth from 'ringstack/eth';
import * as ipv4 from 'ringstack/ipv4';
import * as packet from 'ringstack/packet';
import * as udp from 'ringstack/udp';
import { XskDevice } from 'ringstack/xsk';

interface Station {
  mac: Uint8Array;
  address: number;
  port: number;
}

const IP = eth.HEADER_LENGTH;
// The servers see each client as one of these ports. When all are taken, the oldest client loses its port.
const FIRST_PORT = 20_000;
const MAX_CLIENTS = 10_000;

const [[frontIface, frontAddress], [backIface, backAddress], [port], ...others] = process.argv
  .slice(2)
  .map((argument) => argument.split(','));
const [front, back] = await XskDevice.openTogether([
  { iface: frontIface, batch: 256 },
  { iface: backIface, batch: 256 },
]);

function station(mac: string, address: string): Station {
  return { mac: eth.parseMac(mac), address: ipv4.parseAddress(address), port: Number(port) };
}
const [outside, inside] = [station(front.mac, frontAddress), station(back.mac, backAddress)];
const servers = others.map(([mac, address]) => station(mac, address));
const clients: Station[] = [];
const slots = new Map<number, number>();
const keyOf = (address: number, port: number): number => address * 65_536 + port;
let nextSlot = 0;

function slotOf(memory: Uint8Array, at: number, address: number, port: number): number {
  let slot = slots.get(keyOf(address, port));
  if (slot !== undefined) return slot;
  slot = nextSlot++ % MAX_CLIENTS;
  if (clients[slot]) slots.delete(keyOf(clients[slot].address, clients[slot].port));
  clients[slot] = { mac: memory.slice(at + eth.SOURCE, at + eth.SOURCE + eth.MAC_LENGTH), address, port };
  slots.set(keyOf(address, port), slot);
  return slot;
}

function rewrite(memory: Uint8Array, at: number, from: Station, to: Station): void {
  memory.set(from.mac, at + eth.SOURCE);
  memory.set(to.mac, at + eth.DESTINATION);
  packet.setSourceAddress(memory, at + IP, from.address);
  packet.setSourcePort(memory, at + IP, from.port);
  packet.setDestinationAddress(memory, at + IP, to.address);
  packet.setDestinationPort(memory, at + IP, to.port);
}

/** Sends on each UDP datagram for which `change` returns true. */
function relay(
  from: XskDevice,
  to: XskDevice,
  change: (memory: Uint8Array, at: number, udpAt: number) => boolean,
): void {
  const { memory } = from;
  from.onReadable = () => {
    from.receive(({ count, offsets, lengths }) => {
      for (let i = 0; i < count; i++) {
        const at = offsets[i];
        if (eth.headerLength(memory, at) !== IP || !ipv4.checkLength(memory, at + IP, lengths[i] - IP))
          continue;
        if (ipv4.protocol(memory, at + IP) !== ipv4.PROTOCOL_UDP || ipv4.isFragment(memory, at + IP))
          continue;
        if (change(memory, at, at + IP + ipv4.headerLength(memory, at + IP)))
          from.forward(at, lengths[i], to);
      }
    });
    to.flush();
  };
  // A flush can leave some frames waiting.
  setInterval(() => to.flush(), 10);
}

relay(front, back, (memory, at, udpAt) => {
  const slot = slotOf(memory, at, ipv4.sourceAddress(memory, at + IP), udp.sourcePort(memory, udpAt));
  inside.port = FIRST_PORT + slot;
  rewrite(memory, at, inside, servers[slot % servers.length]);
  return true;
});

relay(back, front, (memory, at, udpAt) => {
  const slot = udp.destinationPort(memory, udpAt) - FIRST_PORT;
  if (!clients[slot] || ipv4.sourceAddress(memory, at + IP) !== servers[slot % servers.length].address)
    return false;
  rewrite(memory, at, outside, clients[slot]);
  return true;
});

front.claims.port(frontAddress, outside.port);
back.claims.port(backAddress, [FIRST_PORT, FIRST_PORT + MAX_CLIENTS - 1]);
console.log(`balancing ${frontAddress}:${port} over ${servers.length} servers`);
