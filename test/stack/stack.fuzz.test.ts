import { expect, it } from 'vitest';
import { NEIGHBOUR_LIMITS, REPLY, REQUEST } from '../../src/arp/index.ts';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import * as ipv6 from '../../src/ipv6/index.ts';
import * as udp from '../../src/udp/index.ts';
import { pattern } from '../support/bytes.ts';
import { arpFrame, fragmentFrames, icmpFrame, udpDatagram, udpFrame } from '../support/frames.ts';
import { FUZZ_SCALE, SEED } from '../support/seed.ts';
import { seededRandom } from '../../src/common/random.ts';
import { Host, THEM, US } from './host.ts';
import * as six from './ipv6-host.ts';

const BATCH = 500;

const SAMPLES = [
  udpFrame(THEM, US, pattern(30)),
  udpFrame(THEM, { ...US, port: 1 }, pattern(3)),
  udpFrame(THEM, US, pattern(0), { tags: [{ id: 1 }, { id: 2 }] }),
  udpFrame(THEM, US, pattern(9), { options: Uint8Array.of(1, 7, 7, 4, 0, 0, 0, 0) }),
  arpFrame(REQUEST, THEM, US),
  arpFrame(REPLY, THEM, US),
  icmpFrame(THEM, US, { type: 8, payload: pattern(9) }),
  icmpFrame(THEM, US, { type: 3, code: 3, payload: udpFrame(US, THEM, pattern(4)).subarray(14, 46) }),
  ...fragmentFrames(THEM, US, ipv4.PROTOCOL_UDP, udpDatagram(THEM, US, pattern(30)), 1, 16),
];

/** A mutation would seldom get past the first checksum, so most have theirs mended. */
function mendChecksums(frame) {
  const at = eth.headerLength(frame, 0);
  if (!ipv4.checkLength(frame, at, frame.length - at)) return;
  ipv4.setChecksum(frame, at);
  const payload = frame.subarray(at + ipv4.headerLength(frame, at), at + ipv4.totalLength(frame, at));
  if (ipv4.fragmentOffset(frame, at) > 0 || payload.length < 8) return;
  if (ipv4.protocol(frame, at) === ipv4.PROTOCOL_ICMP) payload.set(ipv4.icmp.build(ipv4.icmp.parse(payload)));
  else payload.fill(0, 6, 8);
}

const datagram6 = udpDatagram(six.THEM, six.US, pattern(30));
const options6 = (type) => ({ type, data: Uint8Array.of(1, 4) });
const SAMPLES6 = [
  six.udpFrame(six.THEM, six.US, pattern(30)),
  six.udpFrame(six.THEM, { ...six.US, port: 1 }, pattern(3), { tags: [{ id: 1 }] }),
  six.udpFrame(six.THEM, six.US, pattern(9), {
    extensions: [options6(0), { type: 43, data: pattern(0) }, options6(60)],
  }),
  six.discoveryFrame(six.THEM, six.US, { type: 135, target: six.US.address, mac: THEM.mac }),
  six.discoveryFrame(six.THEM, six.US, {
    type: 136,
    target: six.THEM.address,
    mac: THEM.mac,
    override: true,
  }),
  six.icmpFrame(six.THEM, six.US, { type: 128, payload: pattern(9) }),
  six.icmpFrame(six.THEM, six.US, {
    type: 2,
    rest: 1300,
    payload: six.udpFrame(six.US, six.THEM, pattern(4)).subarray(14),
  }),
  six.ipFrame(six.THEM, six.US, 17, datagram6.subarray(0, 24), { extensions: [six.fragment(0, true)] }),
  six.ipFrame(six.THEM, six.US, 17, datagram6.subarray(24), { extensions: [six.fragment(24, false)] }),
];

function mendChecksums6(frame) {
  const packet = ipv6.parse(frame.subarray(eth.headerLength(frame, 0)));
  if (!packet || packet.payload.length < 8 || packet.extensions.some(({ type }) => type === ipv6.FRAGMENT))
    return;
  const { payload } = packet;
  if (packet.protocol === ipv6.PROTOCOL_ICMP) payload.set(ipv6.icmp.build(ipv6.icmp.parse(payload), packet));
  else if (udp.parse(payload)) payload.set(udp.build(udp.parse(payload), packet));
}

it.each([
  [1_000_000, 'IPv4', SAMPLES, mendChecksums, Host],
  [100_000, 'IPv6', SAMPLES6, mendChecksums6, six.Host],
])(
  '%i random and mutated %s frames throw nothing, and grow no table past its limit',
  (count, _, samples, mend, Host) => {
    const random = seededRandom(SEED);
    const below = (limit) => Math.floor(random() * limit);
    function nextFrame() {
      if (random() < 0.05) return Uint8Array.from({ length: below(80) }, () => below(256));
      const sample = samples[below(samples.length)];
      const frame = sample.slice(0, random() < 0.05 ? below(sample.length) : sample.length);
      for (let edits = below(5); edits > 0; edits--) frame[below(frame.length)] = below(256);
      if (random() < 0.8) mend(frame);
      return frame;
    }

    const host = new Host();
    host.device.onFrame = () => {};
    const most = {};
    for (let fed = 0; fed < count * FUZZ_SCALE; fed += BATCH) {
      host.hear(...Array.from({ length: BATCH }, nextFrame));
      for (const { peer } of host.received.splice(0).slice(0, 5)) host.send(peer, 'answer');
      host.errors.length = 0;
      host.wait(20);
      for (const [name, value] of Object.entries(host.stack.stats().counters))
        most[name] = Math.max(most[name] ?? 0, value);
    }

    expect(most.neighbours).toBe(NEIGHBOUR_LIMITS.entries);
    expect(most.framesAwaitingNeighbours).toBeLessThanOrEqual(NEIGHBOUR_LIMITS.waiting);
    expect(most.reassemblyDatagrams).toBe(ipv4.REASSEMBLY_LIMITS.datagrams);
    expect(most.reassemblyBytes).toBeLessThanOrEqual(ipv4.REASSEMBLY_LIMITS.bytes);
    // The frames did reach the depths.
    for (const name of ['datagramsReassembled', 'icmpErrors', 'icmpSent'])
      expect(most[name], name).toBeGreaterThan(100);

    host.wait(60_000);
    expect([host.framesInUse, host.stack.stats().counters.reassemblyBytes]).toEqual([0, 0]);
    host.hear(samples[0]);
    expect(host.received[0].data).toEqual(Buffer.from(pattern(30)));
  },
  600_000,
);
