import { copyOf } from '../common/bytes.ts';
import { CE, ECN_BITS } from '../common/ecn.ts';
import { Reassembly } from '../ip/reassembly.ts';
import * as header from './header.ts';

export { REASSEMBLY_LIMITS } from '../ip/reassembly.ts';

function keyOf(packet: Uint8Array, at: number): string {
  const ends = `${header.sourceAddress(packet, at)} ${header.destinationAddress(packet, at)}`;
  return `${ends} ${header.protocol(packet, at)} ${header.identification(packet, at)}`;
}

/** Puts fragments back together (RFC 791 §3.2). Reads no clock: `now` is in milliseconds, from any origin. */
export class Reassembler extends Reassembly {
  constructor() {
    super(header.MAX_PACKET_LENGTH, header.HEADER_LENGTH);
  }

  add(packet: Uint8Array, at: number, now: number): Uint8Array | undefined {
    const payloadAt = at + header.headerLength(packet, at);
    const offset = header.fragmentOffset(packet, at);
    const whole = this.collect(
      keyOf(packet, at),
      {
        offset,
        data: copyOf(packet, payloadAt, at + header.totalLength(packet, at)),
        ecn: header.tos(packet, at) & ECN_BITS,
      },
      !header.moreFragments(packet, at),
      offset === 0 ? copyOf(packet, at, payloadAt) : undefined,
      now,
    );
    if (!whole) return undefined;
    header.setTotalLength(whole, 0, whole.length);
    header.setFragment(whole, 0, 0, false, false);
    header.setChecksum(whole, 0);
    return whole;
  }

  protected mark(packet: Uint8Array): void {
    header.setTos(packet, 0, header.tos(packet, 0) | CE);
  }
}
