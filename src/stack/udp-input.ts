/** UDP's way in, for one network: checks each datagram, and hands ports theirs in batches. */
import * as udp from '../udp/header.ts';
import { type StackOptions, usesUdpChecksum } from './config.ts';
import type { Link } from './link.ts';
import type { Address, Network, Transport } from './network.ts';
import { PeerCache, type StackPeer } from './peer.ts';
import type { Port } from './port.ts';
import { PortTable } from './ports.ts';

const LARGEST_BATCH = 1024;

/** A run of datagrams for one port. The networks share it, so that a port hears both in the order of arrival. */
export class Run {
  readonly #batch: {
    count: number;
    bytes: Uint8Array;
    offsets: Int32Array;
    lengths: Int32Array;
    peers: StackPeer[];
    ecn: Uint8Array;
  };
  #port: Port | undefined = undefined;

  constructor(bytes: Uint8Array) {
    const [offsets, lengths] = [new Int32Array(LARGEST_BATCH), new Int32Array(LARGEST_BATCH)];
    this.#batch = { count: 0, bytes, offsets, lengths, peers: [], ecn: new Uint8Array(LARGEST_BATCH) };
  }

  add(port: Port, bytes: Uint8Array, offset: number, length: number, peer: StackPeer, ecn: number): void {
    const batch = this.#batch;
    if (port !== this.#port || bytes !== batch.bytes || batch.count === LARGEST_BATCH) {
      this.deliver();
      this.#port = port;
      batch.bytes = bytes;
    }
    const index = batch.count++;
    batch.offsets[index] = offset;
    batch.lengths[index] = length;
    batch.peers[index] = peer;
    batch.ecn[index] = ecn;
  }

  deliver(): void {
    if (this.#batch.count === 0) return;
    try {
      this.#port!.listener.onBatch(this.#batch);
    } finally {
      this.#batch.count = 0;
    }
  }
}

export class UdpInput<N extends Network = Network> implements Transport {
  readonly network: N;
  readonly ports: PortTable;

  readonly #counters: Link['counters'];
  readonly #run: Run;
  readonly #peers: PeerCache;
  readonly #verifies: boolean;
  readonly #acceptsPartial: boolean;

  constructor(link: Link, run: Run, options: StackOptions, makeNetwork: (transport: Transport) => N) {
    const { checksum = 'full', partialChecksums = false } = options;
    this.network = makeNetwork(this);
    this.ports = new PortTable(this.network);
    this.#counters = link.counters;
    this.#run = run;
    this.#peers = new PeerCache(this.network, link.memory);
    this.#verifies = usesUdpChecksum(checksum) || this.network.requiresChecksum;
    this.#acceptsPartial = partialChecksums;
  }

  handleDatagram(
    frame: number,
    packet: Uint8Array,
    at: number,
    length: number,
    source: Address,
    destination: Address,
    addressSum: number,
    ecn: number,
  ): boolean {
    if (!udp.checkLength(packet, at, length)) {
      this.#counters.drops.badUdpLength++;
      return true;
    }
    if (this.#verifies && !this.#accepts(udp.verify(packet, at, addressSum))) return true;
    const sourcePort = udp.sourcePort(packet, at);
    const port = this.ports.find(destination, udp.destinationPort(packet, at), source, sourcePort);
    if (port === undefined) {
      this.#counters.drops[this.network.isLocal(destination) ? 'noPort' : 'otherAddress']++;
      return false;
    }
    // An answer cannot come from a group.
    const local =
      port.groups.size > 0 && port.groups.has(destination) ? port.addressIn(this.network)! : destination;
    const peer = this.#peers.senderOf(port, source, sourcePort, local, addressSum, frame);
    this.#run.add(
      port,
      packet,
      at + udp.HEADER_LENGTH,
      udp.length(packet, at) - udp.HEADER_LENGTH,
      peer,
      ecn,
    );
    return true;
  }

  handleError(errno: string, source: Address, destination: Address, quote: Uint8Array): boolean {
    // An error must not overtake the datagrams that came before it.
    this.#run.deliver();
    if (quote.length < udp.HEADER_LENGTH) return false;
    const remotePort = udp.destinationPort(quote, 0);
    const port = this.ports.find(source, udp.sourcePort(quote, 0), destination, remotePort);
    if (!port) return false;
    this.#counters.events.icmpErrors++;
    port.listener.onUndelivered(errno, port.peer(destination, remotePort));
    return true;
  }

  #accepts(verdict: udp.ChecksumVerdict): boolean {
    if (verdict === 'good' || (verdict === 'absent' && !this.network.requiresChecksum)) return true;
    if (verdict !== 'partial') this.#counters.drops.badUdpChecksum++;
    else if (this.#acceptsPartial) this.#counters.events.partialChecksums++;
    else this.#counters.drops.partialUdpChecksum++;
    return verdict === 'partial' && this.#acceptsPartial;
  }
}
