/** Sockets joined by links with a virtual clock, whose faults follow a seed. */
import { CE } from '../../src/common/ecn.ts';
import { NO_SLOT } from '../../src/socket/contract.ts';
import { TimerHeap } from '../../src/quic/endpoint/timer-heap.ts';

const SLOT_SIZE = 1472;
const IP_AND_UDP_HEADERS = 28;

/** Numbers in [0, 1) from a linear congruential generator, with its weak low bits mixed away. */
export function seededRandom(seed) {
  let state = Math.imul(seed, 0x9e3779b1);
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) | 0;
    const mixed = Math.imul(state ^ (state >>> 15), 0x2c1b3c6d);
    return ((mixed ^ (mixed >>> 13)) >>> 0) / 2 ** 32;
  };
}

/** One direction. Its fields may be changed while it runs. */
export class Link {
  delay = 5;
  jitter = 0;
  loss = 0;
  duplication = 0;
  corruption = 0;
  maxPayload = SLOT_SIZE;
  bitsPerSecond = Infinity;
  queueBytes = Infinity;
  /** A queue that signals: given a packet's wait and the time, true marks it, or drops it if it cannot be marked. */
  signals = undefined;
  /** Each random loss takes this many packets in a row. */
  lossRun = 1;
  /** This share of the packets comes late, by this much. */
  lateShare = 0;
  lateBy = 0;
  /** Arrivals are held back to multiples of this, as a radio's turns hold them. */
  slot = 0;
  /** Sees every datagram first. It may edit it, or return false to drop it. */
  tap = undefined;
  bytesCarried = 0;
  packetsCarried = 0;
  /** Summed over the packets carried. */
  queueDelay = 0;
  #toLose = 0;
  #busyUntil = 0;

  /** When each copy of `datagram` arrives. */
  arrivals(datagram, now, random) {
    if (this.tap?.(datagram) === false || datagram.bytes.length > this.maxPayload) return [];
    const bytesPerMs = this.bitsPerSecond / 8000;
    const size = datagram.bytes.length + IP_AND_UDP_HEADERS;
    if (this.#busyUntil > now && (this.#busyUntil - now) * bytesPerMs + size > this.queueBytes) return [];
    const wait = Math.max(this.#busyUntil - now, 0);
    if (this.signals?.(wait, now)) {
      if (!datagram.ecn) return [];
      datagram.ecn = CE;
    }
    this.#busyUntil = Math.max(now, this.#busyUntil) + size / bytesPerMs;
    if (random() < this.loss) this.#toLose = this.lossRun;
    if (this.#toLose > 0 && this.#toLose--) return [];
    this.packetsCarried++;
    this.queueDelay += wait;
    this.bytesCarried += size;
    if (random() < this.corruption) datagram.bytes[Math.floor(random() * datagram.bytes.length)] ^= 0x11;
    return random() < this.duplication
      ? [this.#arrival(random), this.#arrival(random)]
      : [this.#arrival(random)];
  }

  #arrival(random) {
    const lateness = this.lateShare > 0 && random() < this.lateShare ? this.lateBy : 0;
    const time = this.#busyUntil + this.delay + random() * this.jitter + lateness;
    return this.slot > 0 ? Math.ceil(time / this.slot) * this.slot : time;
  }
}

export class SimulatedSocket {
  backend = 'dgram';
  mode = 'simulated';
  batchSize = 32;
  carriesEcn = true;
  sendBuffer = new Uint8Array(this.batchSize * SLOT_SIZE);
  onBatch = () => {};
  onDrain = () => {};
  onError = () => {};
  /** While true, there are no slots. */
  isFull = false;
  #network;
  #link;
  #queued = [];
  #reservedFor;

  constructor(network, link, local) {
    this.#network = network;
    this.#link = link;
    this.local = local;
  }

  peer = (address, port) => ({ address, port, family: 'IPv4' });
  maxPayload = () => SLOT_SIZE;

  reserve(peer) {
    if (this.isFull || this.#queued.length === this.batchSize) return NO_SLOT;
    this.#reservedFor = peer;
    return this.#queued.length * SLOT_SIZE;
  }

  commit(length, ecn = 0) {
    this.#queued.push({ to: this.#reservedFor, length, ecn });
  }

  flush() {
    this.#queued.splice(0).forEach(({ to, length, ecn }, index) => {
      const bytes = this.sendBuffer.slice(index * SLOT_SIZE, index * SLOT_SIZE + length);
      this.#network.send(this.#link, { bytes, from: this.local, to, ecn });
    });
  }

  close() {
    this.#network.sockets.delete(this);
  }
}

export class Network {
  now = 1000;
  sockets = new Set();
  #sent = 0;
  #arrivals = new TimerHeap();
  #moments = new Map();
  #memory = new Uint8Array(64 * 2048);

  constructor(seed) {
    this.random = seededRandom(seed);
  }

  get nextArrival() {
    return this.#arrivals.earliest?.deadline ?? Infinity;
  }

  openSocket(link, address, port) {
    const socket = new SimulatedSocket(this, link, { address, port, family: 'IPv4' });
    this.sockets.add(socket);
    return socket;
  }

  send(link, datagram) {
    datagram.index = this.#sent++;
    for (const time of link.arrivals(datagram, this.now, this.random)) this.inject(datagram, time);
  }

  /** Datagrams due in the same microsecond keep their order. */
  inject(datagram, time = this.now) {
    const due = Math.ceil(time * 1000) / 1000;
    const moment = this.#moments.get(due) ?? this.#startMoment(due);
    moment.datagrams.push(datagram);
  }

  #startMoment(due) {
    const moment = { deadline: due, heapIndex: -1, datagrams: [] };
    this.#moments.set(due, moment);
    this.#arrivals.set(moment, due);
    return moment;
  }

  /** Hands what is due to its sockets, in batches. */
  deliver() {
    while (this.nextArrival <= this.now) {
      const moment = this.#arrivals.earliest;
      this.#arrivals.delete(moment);
      this.#moments.delete(moment.deadline);
      for (const socket of this.sockets) {
        const { address, port } = socket.local;
        const datagrams = moment.datagrams.filter(({ to }) => to.port === port && to.address === address);
        while (datagrams.length > 0) this.#deliverBatch(socket, datagrams.splice(0, 64));
      }
    }
  }

  #deliverBatch(socket, datagrams) {
    datagrams.forEach(({ bytes }, index) => this.#memory.set(bytes, index * 2048));
    socket.onBatch({
      count: datagrams.length,
      bytes: this.#memory,
      offsets: datagrams.map((_, index) => index * 2048),
      lengths: datagrams.map(({ bytes }) => bytes.length),
      peers: datagrams.map(({ from }) => from),
      ecn: socket.carriesEcn ? datagrams.map(({ ecn = 0 }) => ecn) : undefined,
    });
  }
}
