// Judges crafted packets by ordered rules, changes the rules, and reads the counters.
// To guard a socket, pass the same object: openSocket({ backend: 'xdp', firewall }).
import assert from 'node:assert/strict';
import { Firewall } from 'ringstack/filter';
import * as ipv4 from 'ringstack/ipv4';
import * as udp from 'ringstack/udp';

function packetFrom(source: string, destinationPort: number): Uint8Array {
  const addresses = { source, destination: '192.0.2.1' };
  const payload = udp.build({ sourcePort: 50_000, destinationPort, payload: Buffer.from('hi') }, addresses);
  return ipv4.build({ ...addresses, protocol: ipv4.PROTOCOL_UDP, payload });
}

const firewall = new Firewall(`
  drop from 10.6.0.0/16                  # the first rule that matches decides
  allow udp from 10.0.0.0/8 to port 443
  drop
`);

assert.equal(firewall.allows(packetFrom('10.1.2.3', 443), 0), true);
assert.equal(firewall.allows(packetFrom('10.6.2.3', 443), 0), false);
assert.equal(firewall.allows(packetFrom('10.1.2.3', 53), 0), false);
console.table(firewall.counters());

firewall.replace([{ action: 'allow', protocol: 'udp', toPort: [53, 443] }, { action: 'drop' }]);
assert.equal(firewall.allows(packetFrom('10.6.2.3', 53), 0), true);
console.table(firewall.counters());
