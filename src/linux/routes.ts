/** The kernel's routes, its policy rules, and the sysctls that shape what a socket sends. */
import { SystemError } from '../../shim/errors.ts';
import { AF_INET } from '../../shim/libc.ts';
import { ECN_BITS } from '../common/ecn.ts';
import { domainOf, type Family, familyOf, ipToBytes } from './ip.ts';
import { attribute, Attributes, NLM_F_DUMP, request, type Request } from './netlink.ts';
import { readProc } from './process.ts';

const RTM_GETROUTE = 26;
const RTMSG_LENGTH = 12;
const RTNEXTHOP_LENGTH = 8;
const RT_TABLE_MAIN = 254;

const RTA_DST = 1;
const RTA_SRC = 2;
const RTA_OIF = 4;
const RTA_GATEWAY = 5;
const RTA_PRIORITY = 6;
const RTA_PREFSRC = 7;
const RTA_METRICS = 8;
const RTA_MULTIPATH = 9;
const RTA_CACHEINFO = 12;
const RTA_VIA = 18;
const RTA_ENCAP = 22;
const RTA_IP_PROTO = 27;
const RTA_SPORT = 28;
const RTA_DPORT = 29;
const RTAX_MTU = 2;
const RTAX_HOPLIMIT = 10;
/** In `struct rta_cacheinfo`, as a count of clock ticks. */
const EXPIRES = { at: 8, tickMs: 10 };
const RTM_F_FIB_MATCH = 0x2000;
const IPPROTO_UDP = 17;

const RTM_GETRULE = 34;
const RULE_HEADER_LENGTH = 12;
const FRA_SPORT_RANGE = 23;
const FRA_DPORT_RANGE = 24;

/** `local` is one of the host's own addresses; `unreachable` covers blackhole and prohibit too. */
export type RouteType = 'unicast' | 'local' | 'broadcast' | 'multicast' | 'unreachable';
const ROUTE_TYPES: Partial<Record<number, RouteType>> = {
  1: 'unicast',
  2: 'local',
  3: 'broadcast',
  5: 'multicast',
};

/** What a lookup fails with when there is no route, or an unreachable, prohibit or blackhole one. */
const NO_ROUTE = ['ENETUNREACH', 'EHOSTUNREACH', 'EACCES', 'EINVAL'];

export interface Route {
  readonly type: RouteType;
  readonly destination: string;
  readonly prefixLength: number;
  /** Zero for an unreachable route. */
  readonly interfaceIndex: number;
  readonly gateway: string | undefined;
  /** The address to send from. */
  readonly source: string | undefined;
  readonly metric: number;
  /** These two are set when the route has its own. */
  readonly mtu: number | undefined;
  readonly hopLimit: number | undefined;
  /** Set when it lapses with no notice, as a path MTU or an advertised route does. */
  readonly expiresInMs: number | undefined;
  /** Set when it takes more than `gateway` to follow the route. */
  readonly indirect: 'next hop of another family' | 'encapsulation' | undefined;
}

function parseRoute(body: Buffer): Route {
  const attributes = new Attributes(body, RTMSG_LENGTH);
  const metrics = attributes.nested(RTA_METRICS);
  const ticksLeft = attributes.bytes(RTA_CACHEINFO)?.readInt32LE(EXPIRES.at);
  // Of several next hops, the first serves.
  const hops = attributes.bytes(RTA_MULTIPATH);
  const hop = hops ? new Attributes(hops.subarray(0, hops.readUInt16LE()), RTNEXTHOP_LENGTH) : attributes;
  return {
    type: ROUTE_TYPES[body[7]] ?? 'unreachable',
    destination: attributes.ip(RTA_DST) ?? (body[0] === AF_INET ? '0.0.0.0' : '::'),
    prefixLength: body[1],
    interfaceIndex: hops?.readInt32LE(4) ?? attributes.u32(RTA_OIF) ?? 0,
    gateway: hop.ip(RTA_GATEWAY),
    source: attributes.ip(RTA_PREFSRC),
    metric: attributes.u32(RTA_PRIORITY) ?? 0,
    mtu: metrics.u32(RTAX_MTU),
    hopLimit: metrics.u32(RTAX_HOPLIMIT),
    expiresInMs: ticksLeft ? ticksLeft * EXPIRES.tickMs : undefined,
    indirect: hop.bytes(RTA_ENCAP) ? 'encapsulation' : hop.bytes(RTA_VIA) && 'next hop of another family',
  };
}

/** The main table. */
export function listRoutes(family: Family = 'IPv4'): Route[] {
  const query = Buffer.alloc(RTMSG_LENGTH);
  query[0] = domainOf(family);
  const bodies = request('list the routes', RTM_GETROUTE, NLM_F_DUMP, query);
  return bodies.filter((body) => body[0] === query[0] && body[4] === RT_TABLE_MAIN).map(parseRoute);
}

/** What policy rules may select by, beside the destination. */
export interface RouteQuery {
  /** One of the host's addresses. */
  readonly source?: string;
  readonly tos?: number;
  readonly udpPorts?: readonly [source: number, destination: number];
  /** Asks for the entry that matches, with its prefix, in place of the way to this one address. */
  readonly tableEntry?: boolean;
}

const port = (type: number, value: number): Buffer => attribute(type, Uint8Array.of(value >> 8, value));

/** The route that the kernel itself would take, policy rules included, or else the name of its errno. */
export function lookUpRoute(address: string, query: RouteQuery = {}, ask: Request = request): Route | string {
  const { source, tos = 0, udpPorts, tableEntry } = query;
  const bytes = ipToBytes(address);
  const header = Buffer.alloc(RTMSG_LENGTH);
  header.set([domainOf(familyOf(address)), bytes.length * 8, source ? bytes.length * 8 : 0, tos & ~ECN_BITS]);
  header.writeUInt32LE(tableEntry ? RTM_F_FIB_MATCH : 0, 8);
  const parts = [header, attribute(RTA_DST, bytes)];
  if (source) parts.push(attribute(RTA_SRC, ipToBytes(source)));
  if (udpPorts)
    parts.push(
      attribute(RTA_IP_PROTO, Uint8Array.of(IPPROTO_UDP)),
      port(RTA_SPORT, udpPorts[0]),
      port(RTA_DPORT, udpPorts[1]),
    );
  try {
    return parseRoute(ask(`find a route to ${address}`, RTM_GETROUTE, 0, ...parts)[0]);
  } catch (error) {
    if (error instanceof SystemError && NO_ROUTE.includes(error.code)) return error.code;
    throw error;
  }
}

export function routeTo(address: string): Route | undefined {
  const route = lookUpRoute(address);
  return typeof route === 'string' ? undefined : route;
}

/** Whether a datagram's ports can decide its route. */
export function rulesSelectPorts(ask: Request = request, family: Family = 'IPv4'): boolean {
  const query = Buffer.alloc(RULE_HEADER_LENGTH);
  query[0] = domainOf(family);
  return ask('list the routing rules', RTM_GETRULE, NLM_F_DUMP, query).some((body) => {
    const attributes = new Attributes(body, RULE_HEADER_LENGTH);
    return body[0] === query[0] && (attributes.bytes(FRA_SPORT_RANGE) ?? attributes.bytes(FRA_DPORT_RANGE));
  });
}

/** Each is undefined where /proc/sys does not tell. The kernel gives no notice when one changes. */
export interface IpSysctls {
  readonly ttl?: number;
  readonly mtu?: number;
  readonly pathMtuMs?: number;
  readonly flowLabels?: boolean;
  /** A datagram's ports choose among a route's next hops. */
  readonly hashesPorts?: boolean;
}

export function sysctl(name: string): number | undefined {
  const value = readProc(`sys/net/${name}`, /(\d+)/);
  return value === undefined ? undefined : Number(value);
}

/** IPv6's include what router advertisements have set on the interface. */
export function readIpSysctls(iface: string): Record<Family, IpSysctls> {
  const expiry = sysctl('ipv6/route/mtu_expires');
  return {
    IPv4: { ttl: sysctl('ipv4/ip_default_ttl'), hashesPorts: !!sysctl('ipv4/fib_multipath_hash_policy') },
    IPv6: {
      ttl: sysctl(`ipv6/conf/${iface}/hop_limit`),
      mtu: sysctl(`ipv6/conf/${iface}/mtu`),
      pathMtuMs: expiry && expiry * 1000,
      // 1 and 3 label every socket's packets. 2 is for sockets that ask.
      flowLabels: [1, 3].includes(sysctl('ipv6/auto_flowlabels') ?? 0),
      hashesPorts: !!sysctl('ipv6/fib_multipath_hash_policy'),
    },
  };
}
