/**
 * IPv4: the header, addresses, options, reassembly, routes and ICMP. Accessors take `(packet, at)` and trust
 * that `checkLength` has passed; `parse` and `build` are the friendly forms.
 *
 * @module ringstack/ipv4
 */
export * from './address.ts';
export * from './header.ts';
export * as icmp from './icmp.ts';
export * from './packet.ts';
export * from './reassembly.ts';
