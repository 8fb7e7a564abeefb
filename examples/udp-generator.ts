// Needs root. Sends small UDP datagrams from 64 ports, at a set rate. Aim it only at a machine of your own.
// Usage: udp-generator.ts IFACE SOURCE_ADDRESS MAC ADDRESS PORT PACKETS_A_SECOND SECONDS
import { setTimeout as sleep } from 'node:timers/promises';
import { build } from 'ringstack/packet';
import { NO_FRAME, XskDevice } from 'ringstack/xsk';

const [iface, source, mac, destination, ...numbers] = process.argv.slice(2);
const [destinationPort, rate, seconds] = numbers.map(Number);
if (!(rate > 0 && seconds > 0)) throw new Error('the last two arguments must be a rate and a time');

const device = await XskDevice.open({ iface });
const frames = Array.from({ length: 64 }, (_, flow) =>
  build([
    { name: 'eth', source: device.mac, destination: mac },
    { name: 'ipv4', source, destination },
    { name: 'udp', sourcePort: 10_000 + flow, destinationPort, payload: new Uint8Array(18) },
  ]),
);

// The clock says how many are due, so a late timer lowers no rate. It only makes a longer burst.
const startedAt = performance.now();
let sent = 0;
for (let elapsed = 0; elapsed < seconds;) {
  elapsed = Math.min((performance.now() - startedAt) / 1000, seconds);
  const due = Math.floor(rate * elapsed);
  for (let at; sent < due && (at = device.reserve()) !== NO_FRAME; sent++) {
    const frame = frames[sent % frames.length];
    device.memory.set(frame, at);
    device.commit(at, frame.length);
  }
  // It rests unless it is behind and the interface takes more.
  if (!device.flush() || sent === due) await sleep(1);
}

for (let tries = 0; tries < 1000 && !device.flush(); tries++) await sleep(1);
console.log(`sent ${sent} packets, ${Math.round(sent / seconds)} a second`);
device.close();
