/**
 * IPv6: the header, addresses, extension headers, reassembly, routes, ICMPv6 and neighbour discovery. Accessors
 * take `(packet, at)` and trust that `checkLength` has passed; `parse` and `build` are the friendly forms.
 *
 * @module ringstack/ipv6
 */
export * from './address.ts';
export * as discovery from './discovery.ts';
export * from './extensions.ts';
export * as fragment from './fragment.ts';
export * from './header.ts';
export * as icmp from './icmp.ts';
export * from './packet.ts';
export * from './reassembly.ts';
