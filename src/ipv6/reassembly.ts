import { copyOf, toHex } from '../common/bytes.ts';
import { CE, ECN_BITS } from '../common/ecn.ts';
import { Reassembly } from '../ip/reassembly.ts';
import { FRAGMENT, HeaderChain } from './extensions.ts';
import * as fragment from './fragment.ts';
import * as header from './header.ts';

export { REASSEMBLY_LIMITS } from '../ip/reassembly.ts';

/** Puts fragments back together (RFC 8200 §4.5). Reads no clock: `now` is in milliseconds, from any origin. */
export class Reassembler extends Reassembly {
  readonly #chain = new HeaderChain();

  constructor() {
    super(header.HEADER_LENGTH + header.MAX_PAYLOAD_LENGTH, header.HEADER_LENGTH);
  }

  add(packet: Uint8Array, at: number, now: number): Uint8Array | undefined {
    const chain = this.#chain;
    const end = at + header.totalLength(packet, at);
    let front: Uint8Array | undefined;
    const isSound = chain.read(packet, at, end, (type, start, _end, typeAt) => {
      if (type !== FRAGMENT || chain.fragmentOffset > 0) return;
      // The whole packet has the first fragment's headers, but for this one.
      front = copyOf(packet, at, start);
      front[typeAt - at] = packet[start];
    });
    if (!isSound) return void this.drops.badFragment++;
    if (!chain.isFragment) return copyOf(packet, at, end);

    const { fragmentAt, fragmentOffset: offset } = chain;
    const ends = toHex(packet.subarray(at + header.SOURCE, at + header.HEADER_LENGTH));
    const whole = this.collect(
      `${ends} ${fragment.identification(packet, fragmentAt)}`,
      {
        offset,
        data: copyOf(packet, fragmentAt + fragment.HEADER_LENGTH, end),
        ecn: header.trafficClass(packet, at) & ECN_BITS,
      },
      !fragment.more(packet, fragmentAt),
      front,
      now,
    );
    if (whole) header.setPayloadLength(whole, 0, whole.length - header.HEADER_LENGTH);
    return whole;
  }

  protected mark(packet: Uint8Array): void {
    header.setTrafficClass(packet, 0, header.trafficClass(packet, 0) | CE);
  }
}
