import { describe, expect, it, vi } from 'vitest';
import { NEIGHBOUR_LIMITS as LIMITS, REPLY, REQUEST } from '../../src/arp/index.ts';
import { MemoryDevice } from '../../src/device/memory-link.ts';
import { BROADCAST_MAC, parseMac } from '../../src/eth/index.ts';
import { arpFrame, udpFrame } from '../support/frames.ts';
import { GATEWAY, Host, ip, THEM, US } from './host.ts';

const ASK = `who has ${THEM.address}`;
const stranger = (index) => ({ mac: THEM.mac, address: `192.168.${8 + (index >> 8)}.${index & 0xff}` });

function acquainted() {
  const host = new Host();
  host.send(THEM, 'hello');
  host.hearReplyFrom(THEM);
  host.summary();
  return host;
}

describe('our own ARP', () => {
  it('asks once, and then sends what waited, in order', () => {
    const host = new Host();
    for (const text of 'ab') host.send(THEM, text);
    expect(host.sent[0]).toMatchObject({
      frame: { destination: BROADCAST_MAC, source: US.mac },
      arp: { senderMac: US.mac, senderAddress: US.address },
    });
    host.hearReplyFrom(THEM);
    host.send(THEM, 'c');
    expect(host.summary()).toEqual([ASK, ...[...'abc'].map((text) => `${text} to ${THEM.mac}`)]);
    expect(host.stack.nextTimeout).toBe(Infinity);
  });

  it('announces and answers for an owned address, and for no other', () => {
    const host = new Host();
    expect(host.announced).toMatchObject([{ arp: { senderAddress: US.address, targetAddress: US.address } }]);
    host.hear(arpFrame(REQUEST, THEM, GATEWAY), arpFrame(REQUEST, THEM, US));
    const answer = { operation: REPLY, senderMac: US.mac, senderAddress: US.address, targetMac: THEM.mac };
    expect(host.sent).toMatchObject([{ frame: { destination: THEM.mac }, arp: answer }]);
    host.send(THEM, 'x');
    expect(host.summary().at(-1)).toBe(`x to ${THEM.mac}`);

    const sharing = new Host({ owned: false });
    sharing.hear(arpFrame(REQUEST, THEM, US));
    expect([...sharing.announced, ...sharing.sent]).toEqual([]);
  });

  it('answers a probe without learning from it, and counts a rival for its address', () => {
    const host = new Host();
    host.hear(
      arpFrame(REQUEST, { ...THEM, address: '0.0.0.0' }, US),
      arpFrame(REQUEST, { ...US, mac: THEM.mac }, US),
    );
    expect(host.summary()).toEqual(['reply to 0.0.0.0']);
    expect(host.stack.stats().counters).toMatchObject({ neighbours: 0, addressConflicts: 1 });
  });

  it("resolves the gateway for a distant peer, and takes the MAC from the message's body", () => {
    const host = new Host();
    host.send({ address: '198.51.100.9' }, 'far');
    host.hear(arpFrame(REPLY, GATEWAY, US, { frameSource: '02:00:00:00:00:99' }));
    expect(host.summary()).toEqual([`who has ${GATEWAY.address}`, `far to ${GATEWAY.mac}`]);
  });

  it('refreshes an entry that is in use, without holding a packet up', () => {
    const host = acquainted();
    const moved = { ...THEM, mac: '02:00:00:00:00:22' };
    host.wait(LIMITS.refreshMs);
    expect(host.summary()).toEqual([]);
    host.send(THEM, 'a');
    host.hearReplyFrom(moved);
    host.wait(1);
    host.send(THEM, 'b');
    expect(host.summary()).toEqual([ASK, `a to ${THEM.mac}`, `b to ${moved.mac}`]);
  });

  it('does not trust an entry that has expired, and loses no packet to that', () => {
    const host = acquainted();
    host.wait(LIMITS.expiryMs);
    host.send(THEM, 'a');
    expect(host.summary()).toEqual([ASK]);
    host.hearReplyFrom(THEM);
    expect(host.summary()).toEqual([`a to ${THEM.mac}`]);
  });

  it('asks a dead neighbour once a second, then reports it and frees the frames', () => {
    const host = new Host();
    for (let ms = 0; ms < 3000; ms += 100) {
      host.send(THEM, 'x');
      host.wait(100);
    }
    expect(host.summary()).toEqual([ASK, ASK, ASK]);
    expect(host.errors).toEqual(Array(30).fill(`EHOSTUNREACH ${THEM.address}:${THEM.port}`));
    expect([host.drops, host.framesInUse]).toEqual([{ neighbourUnreachable: 30 }, 0]);
  });

  function burst(host) {
    let accepted = 0;
    for (;;) {
      if (host.put(THEM, String(accepted))) accepted++;
      else if ((host.flush(), host.put(THEM, String(accepted)))) accepted++;
      else return accepted;
    }
  }

  it('holds a burst back until a live neighbour answers, and loses none of it', () => {
    const host = new Host();
    const accepted = burst(host);
    expect(accepted).toBeGreaterThan(LIMITS.waitingPerNeighbour);
    host.hearReplyFrom(THEM);
    expect(host.summary().slice(1)).toEqual(
      Array.from({ length: accepted }, (_, i) => `${i} to ${THEM.mac}`),
    );
    expect([host.drains, host.drops]).toEqual([1, {}]);
  });

  it("does not let a dead neighbour hold up the port's other peers for long", () => {
    const host = new Host().know(GATEWAY);
    const accepted = burst(host);
    host.wait(100);
    host.send(GATEWAY, 'x');
    expect(host.summary()).toEqual([ASK, `x to ${GATEWAY.mac}`]);
    expect([host.drains, host.drops]).toEqual([
      1,
      { neighbourQueueFull: accepted - LIMITS.waitingPerNeighbour },
    ]);
  });

  it('takes no room for bystanders, and stays bounded on a noisy LAN', () => {
    const host = acquainted();
    for (let i = 0; i < 3000; i++) host.hear(arpFrame(REQUEST, stranger(i), GATEWAY));
    expect(host.ipv4.neighbours.size).toBe(1);
    for (let i = 0; i < 3000; i++) host.hear(arpFrame(REQUEST, stranger(i), US));
    expect(host.ipv4.neighbours.size).toBe(LIMITS.entries);
  });

  it('limits how many neighbours it asks at once', () => {
    const host = new Host({ device: new MemoryDevice(2048) });
    for (let i = 0; i < 3000; i++) host.send(stranger(i), 'x');
    expect(host.sent).toHaveLength(LIMITS.unanswered);
    expect(host.drops).toEqual({ neighbourQueueFull: 3000 - LIMITS.unanswered });
  });
});

describe('the other ways to a MAC', () => {
  it("leaves the asking to the kernel, on an address that is the kernel's", () => {
    const askKernel = vi.fn();
    const host = new Host({ owned: false, arp: 'kernel', askKernel });
    host.send(THEM, 'x');
    expect(askKernel.mock.calls).toEqual([[ip(THEM.address)]]);
    host.ipv4.neighbours.confirm(ip(THEM.address), parseMac(THEM.mac), 0, 0);
    host.stack.poll(0);
    expect(host.summary()).toEqual([`x to ${THEM.mac}`]);
  });

  it('keeps a static entry, whatever the wire says', () => {
    const host = new Host().know(THEM);
    host.hear(arpFrame(REQUEST, { ...THEM, mac: GATEWAY.mac }, US));
    host.wait(10 * LIMITS.expiryMs);
    host.send(THEM, 'x');
    expect(host.summary()).toEqual([`reply to ${THEM.address}`, `x to ${THEM.mac}`]);
  });

  it('learns from the frames that arrive, and never asks', () => {
    const host = new Host({ owned: false, arp: 'learn' });
    host.send(THEM, 'early');
    host.hearDatagram('?');
    host.hear(udpFrame({ mac: GATEWAY.mac, address: '198.51.100.9', port: 1 }, US, Buffer.from('?')));
    host.send({ address: '198.51.100.10' }, 'far');
    expect(host.summary()).toEqual([`early to ${THEM.mac}`, `far to ${GATEWAY.mac}`]);
  });
});
