/** The work of examples/flows.ts, udp-balancer.ts and udp-generator.ts, in the form that it has there. */
import { existsSync, renameSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as packet from '../../src/packet/index.ts';
import * as pcap from '../../src/pcap/index.ts';
import { ACK } from '../../src/tcp/index.ts';
import * as udp from '../../src/udp/index.ts';
import { NO_FRAME, XskDevice } from '../../src/xsk/index.ts';

export interface Station {
  readonly mac: string;
  readonly address: string;
}

export const CONVERSATIONS = 1000;
const CAPTURED_PAYLOAD = new Uint8Array(64);
const IP = eth.HEADER_LENGTH;
const FLOWS = 64;
const PORT = 20_000;
const BATCH = 256;

/** Half are UDP and half TCP, on ports that tshark has no dissector for. The ends take turns, and lose nothing. */
function* conversations(count: number): Generator<pcap.CaptureRecordInit> {
  for (let index = 0; index < count; index++) {
    const [number, turn] = [index % CONVERSATIONS, Math.floor(index / CONVERSATIONS)];
    const ends = [
      { mac: '02:00:00:00:00:01', address: `10.0.${number >> 8}.${number & 255}`, port: 61_000 + number },
      { mac: '02:00:00:00:00:02', address: '192.0.2.1', port: 60_999 },
    ];
    const [from, to] = turn % 2 ? ends.reverse() : ends;
    const fields = { sourcePort: from.port, destinationPort: to.port, payload: CAPTURED_PAYLOAD };
    const sequenceNumber = CAPTURED_PAYLOAD.length * Math.floor(turn / 2);
    const acknowledgmentNumber = CAPTURED_PAYLOAD.length * Math.ceil(turn / 2);
    const data = packet.build([
      { name: 'eth', source: from.mac, destination: to.mac },
      { name: 'ipv4', source: from.address, destination: to.address },
      number % 2
        ? { name: 'udp', ...fields }
        : { name: 'tcp', ...fields, flags: ACK, sequenceNumber, acknowledgmentNumber },
    ]);
    yield { data, time: BigInt(index) * 1000n };
  }
}

export async function writeCapture(path: string, packets: number): Promise<void> {
  if (existsSync(path)) return;
  await pcap.write(`${path}.part`, conversations(packets));
  renameSync(`${path}.part`, path);
}

interface Flow {
  name: string;
  packets: number;
  bytes: number;
}

function inside<Key, Value>(outer: Map<string, Map<Key, Value>>, address: string): Map<Key, Value> {
  return outer.get(address) ?? outer.set(address, new Map()).get(address)!;
}

/** Returns a line for each direction of each flow. */
export async function listFlows(path: string): Promise<string[]> {
  const bySource = new Map<string, Map<string, Map<number, Flow>>>();
  const flows: Flow[] = [];
  for await (const record of pcap.read(path)) {
    const { layers } = packet.dissect(record);
    const ip = layers.findLast((layer) => layer.name === 'ipv4' || layer.name === 'ipv6');
    const last = layers.at(-1);
    if (!ip || (last?.name !== 'udp' && last?.name !== 'tcp')) continue;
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
  return flows.map(({ name, packets, bytes }) => `${name}: ${packets} packets, ${bytes} bytes`);
}

let device: XskDevice;

export async function openFrames(iface: string, address: string): Promise<Station> {
  device = await XskDevice.open({ iface, batch: BATCH });
  device.claims.port(address, PORT);
  return { mac: device.mac, address };
}

/** Returns a function that queues up to `count` frames, and returns how many. */
function sender(from: Station, to: Station): (count: number) => number {
  const frames = Array.from({ length: FLOWS }, (_, flow) =>
    packet.build([
      { name: 'eth', source: from.mac, destination: to.mac },
      { name: 'ipv4', source: from.address, destination: to.address },
      { name: 'udp', sourcePort: 10_000 + flow, destinationPort: PORT, payload: new Uint8Array(18) },
    ]),
  );
  return (count) => {
    let sent = 0;
    for (let at; sent < count && (at = device.reserve()) !== NO_FRAME; sent++) {
      const frame = frames[sent % FLOWS];
      device.memory.set(frame, at);
      device.commit(at, frame.length);
    }
    return sent;
  };
}

/** Looks up each frame's flow, rewrites its MACs, addresses and ports, and sends it to `to`. */
export function forwardFrames(from: Station, to: Station): void {
  const { memory } = device;
  const [sourceMac, destinationMac] = [from, to].map(({ mac }) => eth.parseMac(mac));
  const [source, destination] = [from, to].map(({ address }) => ipv4.parseAddress(address));
  const slots = new Map<number, number>();
  device.onReadable = () => {
    device.receive(({ count, offsets, lengths }) => {
      for (let i = 0; i < count; i++) {
        const at = offsets[i];
        const ip = at + IP;
        if (eth.headerLength(memory, at) !== IP || !ipv4.checkLength(memory, ip, lengths[i] - IP)) continue;
        if (ipv4.protocol(memory, ip) !== ipv4.PROTOCOL_UDP || ipv4.isFragment(memory, ip)) continue;
        const key =
          ipv4.sourceAddress(memory, ip) * 65_536 +
          udp.sourcePort(memory, ip + ipv4.headerLength(memory, ip));
        let slot = slots.get(key);
        if (slot === undefined) slots.set(key, (slot = slots.size));
        memory.set(sourceMac, at + eth.SOURCE);
        memory.set(destinationMac, at + eth.DESTINATION);
        packet.setSourceAddress(memory, ip, source);
        packet.setSourcePort(memory, ip, PORT + slot);
        packet.setDestinationAddress(memory, ip, destination);
        packet.setDestinationPort(memory, ip, PORT);
        device.forward(at, lengths[i]);
      }
    });
    device.flush();
  };
}

/** Polls for `milliseconds`, and returns how many frames came. With `ends`, it also sends as fast as it can. */
export function exchangeFrames(milliseconds: number, ends?: [Station, Station]): number {
  const send = ends && sender(...ends);
  const ignore = (): void => {};
  let received = 0;
  device.setPaused(true);
  // Replies to an earlier call must not count.
  while (send && device.receive(ignore) > 0);
  for (const end = performance.now() + milliseconds; performance.now() < end;) {
    received += device.receive(ignore);
    send?.(BATCH);
    device.flush();
  }
  return received;
}

/** Returns how many frames it sent. */
export async function generateFrames(
  milliseconds: number,
  ends: [Station, Station],
  rate: number,
): Promise<number> {
  const send = sender(...ends);
  const startedAt = performance.now();
  let sent = 0;
  for (let elapsed = 0; elapsed < milliseconds;) {
    elapsed = Math.min(performance.now() - startedAt, milliseconds);
    const due = Math.floor((rate * elapsed) / 1000);
    sent += send(due - sent);
    if (!device.flush() || sent === due) await sleep(1);
  }
  return sent;
}
