/** Multicast on a kernel socket, which sends the IGMP and MLD reports and programs the device's filter. */
import { check, libc } from '../../../shim/libc.ts';
import { concat } from '../../common/bytes.ts';
import { familyOf, ipToBytes } from '../../linux/ip.ts';
import type { Membership, Multicast } from '../contract.ts';
import * as C from './constants.ts';
import { encodeSockaddr, scopeOf } from './sockaddr.ts';
import type { KernelSocket } from './socket.ts';

/** struct group_source_req: an index, and two sockaddr_storage. */
const SOURCE_REQUEST = { group: 8, source: 136, length: 264 } as const;

type Option = [level: number, name: number, value: Uint8Array];

const int = (value: number): Uint8Array => new Uint8Array(Int32Array.of(value).buffer);

/** ip_mreq, or ip_mreq_source. */
function ipv4Option({ group, via = '0.0.0.0', source }: Membership, isMember: boolean): Option {
  const request = concat([group, via, source ?? []].flat().map(ipToBytes));
  if (source === undefined) return [C.SOL_IP, isMember ? C.IP_ADD_MEMBERSHIP : C.IP_DROP_MEMBERSHIP, request];
  return [C.SOL_IP, isMember ? C.IP_ADD_SOURCE_MEMBERSHIP : C.IP_DROP_SOURCE_MEMBERSHIP, request];
}

/** ipv6_mreq, or group_source_req. */
function ipv6Option({ group, via = '::', source }: Membership, isMember: boolean): Option {
  const index = int(scopeOf(via));
  if (source === undefined)
    return [
      C.SOL_IPV6,
      isMember ? C.IPV6_ADD_MEMBERSHIP : C.IPV6_DROP_MEMBERSHIP,
      concat([ipToBytes(group), index]),
    ];
  const request = new Uint8Array(SOURCE_REQUEST.length);
  request.set(index);
  request.set(encodeSockaddr(group, 0), SOURCE_REQUEST.group);
  request.set(encodeSockaddr(source, 0), SOURCE_REQUEST.source);
  return [C.SOL_IPV6, isMember ? C.MCAST_JOIN_SOURCE_GROUP : C.MCAST_LEAVE_SOURCE_GROUP, request];
}

export class KernelMulticast implements Multicast {
  readonly #socket: KernelSocket;

  constructor(socket: KernelSocket) {
    this.#socket = socket;
  }

  setMembership(membership: Membership, isMember: boolean): void {
    const option = (familyOf(membership.group) === 'IPv4' ? ipv4Option : ipv6Option)(membership, isMember);
    this.#set(option, `${isMember ? 'join' : 'leave'} ${membership.group}`);
  }

  setInterface(via: string): void {
    const action = `send to groups by ${via}`;
    if (familyOf(via) === 'IPv4') this.#set([C.SOL_IP, C.IP_MULTICAST_IF, ipToBytes(via)], action);
    else this.#set([C.SOL_IPV6, C.IPV6_MULTICAST_IF, int(scopeOf(via))], action);
  }

  setLoopback(isOn: boolean): void {
    this.#setInt(C.IP_MULTICAST_LOOP, C.IPV6_MULTICAST_LOOP, Number(isOn), 'set multicast loopback');
  }

  setTtl(ttl: number): void {
    this.#setInt(C.IP_MULTICAST_TTL, C.IPV6_MULTICAST_HOPS, ttl, 'set the multicast time to live');
  }

  #setInt(ipv4Name: number, ipv6Name: number, value: number, action: string): void {
    const isIpv6 = this.#socket.local.family === 'IPv6';
    this.#set(isIpv6 ? [C.SOL_IPV6, ipv6Name, int(value)] : [C.SOL_IP, ipv4Name, int(value)], action);
  }

  #set([level, name, value]: Option, action: string): void {
    check(libc().setsockopt(this.#socket.fd, level, name, value, value.length), action);
  }
}
