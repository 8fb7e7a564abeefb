/** The way in: checks each layer of a frame, and hands ports their datagrams in batches. */
import type { FrameBatch } from '../device/device.ts';
import * as eth from '../eth/index.ts';
import * as ipv4 from '../ipv4/index.ts';
import * as udp from '../udp/index.ts';
import type { StackOptions } from './config.ts';
import type { Icmp } from './icmp.ts';
import type { Link } from './link.ts';
import type { Neighbours } from './neighbours.ts';
import { PeerCache, type StackPeer } from './peer.ts';
import type { Port } from './port.ts';
import type { PortTable } from './ports.ts';

const LARGEST_BATCH = 1024;

export class Input {
  readonly reassembler = new ipv4.Reassembler();

  readonly #link: Link;
  readonly #drops: Link['counters']['drops'];
  readonly #ports: PortTable;
  readonly #neighbours: Neighbours;
  readonly #icmp: Icmp;
  readonly #peers = new PeerCache();
  readonly #filter: StackOptions['filter'];
  readonly #learns: boolean;
  readonly #verifiesIp: boolean;
  readonly #verifiesUdp: boolean;
  readonly #acceptsPartial: boolean;

  /** A run of datagrams for `#batchPort`. */
  readonly #batch: {
    count: number;
    bytes: Uint8Array;
    offsets: Int32Array;
    lengths: Int32Array;
    peers: StackPeer[];
  };
  #batchPort: Port | undefined = undefined;

  constructor(link: Link, ports: PortTable, neighbours: Neighbours, icmp: Icmp, options: StackOptions) {
    const { checksum = 'full' } = options;
    this.#link = link;
    this.#drops = link.counters.drops;
    this.#ports = ports;
    this.#neighbours = neighbours;
    this.#icmp = icmp;
    this.#filter = options.filter;
    this.#learns = options.arp === 'learn';
    this.#verifiesIp = checksum !== 'no-ip' && checksum !== 'none';
    this.#verifiesUdp = checksum === 'full' || checksum === 'no-ip';
    this.#acceptsPartial = options.partialChecksums ?? false;
    const [offsets, lengths] = [new Int32Array(LARGEST_BATCH), new Int32Array(LARGEST_BATCH)];
    this.#batch = { count: 0, bytes: link.memory, offsets, lengths, peers: [] };
  }

  readonly handleBatch = ({ count, offsets, lengths }: FrameBatch): void => {
    for (let index = 0; index < count; index++) this.#handleFrame(offsets[index], lengths[index]);
    this.#deliver();
  };

  #handleFrame(frame: number, length: number): void {
    const { memory, mac } = this.#link;
    if (!eth.checkLength(memory, frame, length) || eth.isGroupMac(memory, frame + eth.SOURCE)) {
      return void this.#drops.badEthernet++;
    }
    if (
      !eth.isMac(memory, frame + eth.DESTINATION, mac) &&
      !eth.isGroupMac(memory, frame + eth.DESTINATION)
    ) {
      return void this.#drops.otherHost++;
    }
    const headerLength = eth.headerLength(memory, frame);
    const type = eth.etherType(memory, frame);
    if (type === eth.TYPE_IPV4) this.#handleIpv4(frame, frame + headerLength, length - headerLength);
    else if (type === eth.TYPE_ARP)
      this.#neighbours.handleMessage(frame, frame + headerLength, length - headerLength);
    else this.#drops.unknownEtherType++;
  }

  #handleIpv4(frame: number, at: number, length: number): void {
    const { memory } = this.#link;
    if (!ipv4.checkLength(memory, at, length)) return void this.#drops.badIpHeader++;
    if (this.#verifiesIp && !ipv4.hasValidChecksum(memory, at)) return void this.#drops.badIpChecksum++;
    const source = ipv4.sourceAddress(memory, at);
    if (!ipv4.isValidSource(source) || source === ipv4.destinationAddress(memory, at))
      return void this.#drops.badSource++;
    if (this.#filter !== undefined && !this.#filter.allows(memory, at)) return void this.#drops.filtered++;
    if (ipv4.headerLength(memory, at) > ipv4.HEADER_LENGTH && !this.#acceptsOptions(at)) return;
    if (this.#learns) this.#neighbours.learn(source, frame);
    if (!ipv4.isFragment(memory, at)) return this.#handlePacket(frame, memory, at);

    const whole = this.reassembler.add(memory, at, this.#link.now);
    if (!whole) return;
    this.#link.counters.events.datagramsReassembled++;
    this.#handlePacket(frame, whole, 0);
  }

  /** RFC 1122 §3.2.1.8: unknown options are ignored. A source route would let a sender pick whom it poses as. */
  #acceptsOptions(at: number): boolean {
    const options = ipv4.parseOptions(this.#link.memory, at);
    if (!options) this.#drops.badIpOptions++;
    else if (options.some(ipv4.isSourceRoute)) this.#drops.sourceRouted++;
    else return true;
    return false;
  }

  #handlePacket(frame: number, packet: Uint8Array, at: number): void {
    const protocol = ipv4.protocol(packet, at);
    if (protocol === ipv4.PROTOCOL_UDP) return this.#handleUdp(frame, packet, at);
    // An error must not overtake the datagrams that came before it.
    this.#deliver();
    if (protocol === ipv4.PROTOCOL_ICMP) return this.#icmp.handlePacket(frame, packet, at);
    this.#drops.unknownProtocol++;
    this.#icmp.refuse(frame, packet, at, ipv4.icmp.PROTOCOL_UNREACHABLE);
  }

  #handleUdp(frame: number, packet: Uint8Array, ipAt: number): void {
    const at = ipAt + ipv4.headerLength(packet, ipAt);
    if (!udp.checkLength(packet, at, ipAt + ipv4.totalLength(packet, ipAt) - at))
      return void this.#drops.badUdpLength++;
    const source = ipv4.sourceAddress(packet, ipAt);
    const destination = ipv4.destinationAddress(packet, ipAt);
    if (this.#verifiesUdp && !this.#acceptsChecksum(udp.verifyChecksum(packet, at, source, destination)))
      return;

    const port = this.#ports.find(
      destination,
      udp.destinationPort(packet, at),
      source,
      udp.sourcePort(packet, at),
    );
    if (port === undefined) {
      this.#drops[this.#link.hasAddress(destination) ? 'noPort' : 'otherAddress']++;
      return this.#icmp.refuse(frame, packet, ipAt, ipv4.icmp.PORT_UNREACHABLE);
    }
    const batch = this.#batch;
    if (port !== this.#batchPort || packet !== batch.bytes || batch.count === LARGEST_BATCH) {
      this.#deliver();
      this.#batchPort = port;
      batch.bytes = packet;
    }
    const index = batch.count++;
    batch.offsets[index] = at + udp.HEADER_LENGTH;
    batch.lengths[index] = udp.length(packet, at) - udp.HEADER_LENGTH;
    batch.peers[index] = this.#peers.senderOf(
      port,
      source,
      udp.sourcePort(packet, at),
      destination,
      this.#link.memory,
      frame,
    );
  }

  #acceptsChecksum(verdict: udp.ChecksumVerdict): boolean {
    if (verdict === 'good' || verdict === 'absent') return true;
    if (verdict === 'bad') this.#drops.badUdpChecksum++;
    else if (this.#acceptsPartial) this.#link.counters.events.partialChecksums++;
    else this.#drops.partialUdpChecksum++;
    return verdict === 'partial' && this.#acceptsPartial;
  }

  #deliver(): void {
    if (this.#batch.count === 0) return;
    try {
      this.#batchPort!.listener.onBatch(this.#batch);
    } finally {
      this.#batch.count = 0;
    }
  }
}
