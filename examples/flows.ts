// Lists the UDP and TCP flows of a capture, the largest first: node flows.ts capture.pcap
import { build, dissect } from 'ringstack/packet';
import * as pcap from 'ringstack/pcap';

interface Flow {
  name: string;
  packets: number;
  bytes: number;
}

// Without a path, it lists a capture of one packet.
const data = build([
  { name: 'ipv4', source: '192.0.2.1', destination: '192.0.2.2' },
  { name: 'udp', sourcePort: 5000, destinationPort: 7 },
]);
const capture = process.argv[2] ?? pcap.build([{ data }], { linkType: pcap.LINK_RAW });

// One entry for each direction. Memory grows with the number of flows, and not with the file.
// Three small keys are quicker to look up than one long text that is new for each packet.
const bySource = new Map<string, Map<string, Map<number, Flow>>>();
const flows: Flow[] = [];
let others = 0;

function inside<Key, Value>(outer: Map<string, Map<Key, Value>>, address: string): Map<Key, Value> {
  return outer.get(address) ?? outer.set(address, new Map()).get(address)!;
}

function count(record: pcap.CaptureRecord): void {
  const { layers } = dissect(record);
  // In a tunnel, these are the innermost addresses and ports.
  const ip = layers.findLast((layer) => layer.name === 'ipv4' || layer.name === 'ipv6');
  const last = layers.at(-1);
  if (!ip || (last?.name !== 'udp' && last?.name !== 'tcp')) {
    others++;
    return;
  }
  const byPorts = inside(inside(bySource, ip.source), ip.destination);
  const key = (last.sourcePort * 0x10000 + last.destinationPort) * 2 + Number(last.name === 'tcp');
  let flow = byPorts.get(key);
  if (!flow) {
    const name = `${last.name} ${ip.source} ${last.sourcePort} > ${ip.destination} ${last.destinationPort}`;
    byPorts.set(key, (flow = { name, packets: 0, bytes: 0 }));
    flows.push(flow);
  }
  flow.packets++;
  flow.bytes += record.originalLength;
}

try {
  for await (const record of pcap.read(capture)) count(record);
} catch (error) {
  // A capture that was cut short still has the flows before the cut.
  console.error((error as Error).message);
  process.exitCode = 1;
}

for (const { name, packets, bytes } of flows.sort((a, b) => b.bytes - a.bytes))
  console.log(`${name}: ${packets} packets, ${bytes} bytes`);
if (others > 0) console.log(`other: ${others} packets`);
