import { SLOT_SIZE } from './send-queue.ts';

const IPV4_UDP_HEADERS = 28;
const IPV6_UDP_HEADERS = 48;
const MAX_ADDRESSES = 4096;
const LIFETIME_MS = 1000;

/** `::ffff:192.0.2.1` travels as `192.0.2.1`. */
export function unmapped(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)/i, '');
}

/** Turns a slow MTU look-up into a quick `maxPayload`, by remembering its answers for a moment. */
export function payloadLimits(mtuTo: (address: string) => number): (address: string) => number {
  const limits = new Map<string, number>();
  let expiry = 0;
  return (address) => {
    const now = performance.now();
    if (now > expiry || limits.size === MAX_ADDRESSES) {
      limits.clear();
      expiry = now + LIFETIME_MS;
    }
    let limit = limits.get(address);
    if (limit === undefined) {
      const onWire = unmapped(address);
      limit = Math.min(
        SLOT_SIZE,
        mtuTo(onWire) - (onWire.includes(':') ? IPV6_UDP_HEADERS : IPV4_UDP_HEADERS),
      );
      limits.set(address, limit);
    }
    return limit;
  };
}
