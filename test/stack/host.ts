/** A stack on a device in plain memory, with a virtual clock. The test plays the rest of the network. */
import * as arp from '../../src/arp/index.ts';
import { MemoryDevice } from '../../src/device/memory-link.ts';
import * as eth from '../../src/eth/index.ts';
import * as ipv4 from '../../src/ipv4/index.ts';
import { NO_SLOT } from '../../src/common/bytes.ts';
import { Stack } from '../../src/stack/stack.ts';
import { arpFrame, dissect, udpFrame } from '../support/frames.ts';

export const US = { mac: '02:00:00:00:00:01', address: '192.168.7.1', port: 7000 };
export const THEM = { mac: '02:00:00:00:00:02', address: '192.168.7.2', port: 9000 };
export const GATEWAY = { mac: '00:00:5e:00:01:07', address: '192.168.7.254' };
export const ip = ipv4.parseAddress;

export class Host {
  now = 0;
  /** Dissected frames. */
  sent = [];
  received = [];
  errors = [];
  drains = 0;

  constructor({
    me = US,
    device = new MemoryDevice(),
    owned = true,
    mtu = 1500,
    batchSize = 32,
    ...options
  } = {}) {
    const source = ip(me.address);
    this.device = device;
    this.frames = device.stats().freeFrames;
    this.config = { mac: eth.parseMac(me.mac), mtu };
    const routes = new ipv4.RouteTable([
      { ...ipv4.parsePrefix('192.168.7.255/32'), kind: 'broadcast', source },
      { ...ipv4.parsePrefix('192.168.0.0/16'), kind: 'link', source },
      { ...ipv4.parsePrefix('198.51.100.0/24'), kind: 'link', source, gateway: ip(GATEWAY.address) },
    ]);
    const forward = device.onFrame;
    device.onFrame = (frame) => {
      this.sent.push(dissect(frame));
      forward(frame);
    };
    this.stack = new Stack(device, this.config, options);
    this.ipv4 = this.stack.ipv4;
    this.ipv4.configure({
      router: { find: (destination) => routes.find(destination), sourceFor: () => source },
      sharedAddresses: owned ? [] : [source],
      ownedAddresses: owned ? [source] : [],
    });
    this.stack.poll(0);
    this.announced = this.sent.splice(0);
    this.port = this.bind({ number: me.port, batchSize });
  }

  bind({ address = ipv4.ANY_ADDRESS, ...options }, received = this.received) {
    const listener = {
      onBatch({ count, bytes, offsets, lengths, peers }) {
        for (let i = 0; i < count; i++) {
          received.push({
            data: Buffer.from(bytes.subarray(offsets[i], offsets[i] + lengths[i])),
            peer: peers[i],
          });
        }
      },
      onDrain: () => this.drains++,
      onUndelivered: (code, peer) => this.errors.push(`${code} ${peer.address}:${peer.port}`),
      onUnsent: (code, peer, payload) => this.errors.push(`${code} ${peer.address} unsent ${payload.length}`),
    };
    return this.stack.bind({ addresses: [address], batchSize: 32, listener, ...options });
  }

  /** The reasons that have been counted. */
  get drops() {
    return Object.fromEntries(Object.entries(this.stack.stats().drops).filter(([, count]) => count > 0));
  }

  get framesInUse() {
    return this.frames - this.device.stats().freeFrames;
  }

  hear(...frames) {
    for (const frame of frames) this.device.inject(frame);
    while (this.stack.receive(this.now) > 0);
    this.stack.poll(this.now);
  }

  hearDatagram(payload, more) {
    this.hear(udpFrame(THEM, US, Buffer.from(payload), more));
  }

  hearReplyFrom(station) {
    this.hear(arpFrame(arp.REPLY, station, US));
  }

  know(station) {
    this.ipv4.neighbours.setStatic(ip(station.address), eth.parseMac(station.mac));
    return this;
  }

  /** Commits `payload` in a slot. False if there is none. */
  put(to, payload, port = this.port) {
    const slot = port.reserve('flow' in to ? to : port.peer(ip(to.address), to.port ?? 9));
    if (slot === NO_SLOT) this.stack.noteWaiting(port);
    else this.device.memory.set(Buffer.from(payload), slot);
    return port.commit(payload.length);
  }

  flush(port = this.port) {
    this.stack.flush(port, this.now);
  }

  send(to, payload) {
    this.put(to, payload);
    this.flush();
  }

  wait(ms) {
    const end = this.now + ms;
    while (this.now < end) this.stack.poll((this.now = Math.min(end, this.stack.nextTimeout)));
  }

  /** What was sent since the last call, in a few words each. */
  summary() {
    return this.sent.splice(0).map(({ frame, arp: message, datagram }) => {
      if (message)
        return `${message.operation === arp.REQUEST ? 'who has' : 'reply to'} ${message.targetAddress}`;
      return `${datagram ? Buffer.from(datagram.payload) : 'other'} to ${frame.destination}`;
    });
  }
}
