import type { DatagramBatch, Peer } from '../contract.ts';

/** A batch that is filled again and again. Handlers never nest, so one serves every socket of a back end. */
export class ReusableBatch implements DatagramBatch {
  count = 0;
  readonly bytes: Uint8Array;
  readonly offsets: Int32Array;
  readonly lengths: Int32Array;
  readonly peers: Peer[] = [];
  readonly ecn: Uint8Array | undefined;

  constructor(byteCapacity: number, capacity: number, carriesEcn = false) {
    this.ecn = carriesEcn ? new Uint8Array(capacity) : undefined;
    this.bytes = new Uint8Array(byteCapacity);
    this.offsets = new Int32Array(capacity);
    this.lengths = new Int32Array(capacity);
  }

  get full(): boolean {
    return this.count === this.offsets.length;
  }

  add(offset: number, length: number, peer: Peer, ecn = 0): void {
    const index = this.count++;
    this.offsets[index] = offset;
    this.lengths[index] = length;
    this.peers[index] = peer;
    if (this.ecn) this.ecn[index] = ecn;
  }
}
