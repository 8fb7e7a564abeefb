// An HTTP/3 download between two stacks in one process, over a link that loses 2% of its frames.
// It writes download.pcap and download.keys. To read them:
//   wireshark -o tls.keylog_file:download.keys download.pcap
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { fetch, serve } from 'ringstack/http3';
import { memoryLink, Stack, withFaults } from 'ringstack/stack';

const [left, right] = memoryLink();
const serverStack = new Stack(withFaults(left, { loss: 0.02, seed: 1 }), { address: '10.0.0.1/24' });
const clientStack = new Stack(withFaults(right, { loss: 0.02, seed: 2 }), {
  address: '10.0.0.2/24',
  pcap: 'download.pcap',
});

const file = randomBytes(1_000_000);
const server = await serve({ socket: serverStack.bind({ port: 443 }), fetch: () => new Response(file) });

const keys: string[] = [];
const response = await fetch('https://10.0.0.1/file', {
  socket: clientStack.bind(),
  ca: server.cert,
  keyLog: (line) => keys.push(line),
});
const received = Buffer.from(await response.arrayBuffer());
assert.ok(received.equals(file));
console.log(
  `${received.length} bytes arrived, though ${serverStack.stats().drops.faultDrops} frames were lost`,
);

await server.close();
await Promise.all([serverStack.close(), clientStack.close()]);
writeFileSync('download.keys', keys.join(''), { mode: 0o600 });
