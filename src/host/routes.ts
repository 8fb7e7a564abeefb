/** The kernel's routes. */
import { SystemError } from '../../shim/errors.ts';
import { AF_INET } from '../../shim/libc.ts';
import { domainOf, familyOf, ipToBytes } from './ip.ts';
import { attribute, Attributes, NLM_F_DUMP, request } from './netlink.ts';

const RTM_GETROUTE = 26;
const RTMSG_LENGTH = 12;
const RTNEXTHOP_LENGTH = 8;
const RT_TABLE_MAIN = 254;

const RTA_DST = 1;
const RTA_OIF = 4;
const RTA_GATEWAY = 5;
const RTA_PRIORITY = 6;
const RTA_PREFSRC = 7;
const RTA_METRICS = 8;
const RTA_MULTIPATH = 9;
const RTAX_MTU = 2;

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
  /** Set when the route has an MTU of its own. */
  readonly mtu: number | undefined;
}

function parseRoute(body: Buffer): Route {
  const attributes = new Attributes(body, RTMSG_LENGTH);
  // Of several next hops, the first serves.
  const hops = attributes.bytes(RTA_MULTIPATH);
  const hop = hops ? new Attributes(hops.subarray(0, hops.readUInt16LE()), RTNEXTHOP_LENGTH) : attributes;
  return {
    type: ROUTE_TYPES[body[7]] ?? 'unreachable',
    destination: attributes.ip(RTA_DST) ?? '0.0.0.0',
    prefixLength: body[1],
    interfaceIndex: hops?.readInt32LE(4) ?? attributes.u32(RTA_OIF) ?? 0,
    gateway: hop.ip(RTA_GATEWAY),
    source: attributes.ip(RTA_PREFSRC),
    metric: attributes.u32(RTA_PRIORITY) ?? 0,
    mtu: attributes.nested(RTA_METRICS).u32(RTAX_MTU),
  };
}

/** The main IPv4 table. */
export function listRoutes(): Route[] {
  const query = Buffer.alloc(RTMSG_LENGTH);
  query[0] = AF_INET;
  const bodies = request('list the routes', RTM_GETROUTE, NLM_F_DUMP, query);
  return bodies.filter((body) => body[4] === RT_TABLE_MAIN).map(parseRoute);
}

/** The route that the kernel itself would take, policy rules included. */
export function routeTo(address: string): Route | undefined {
  const bytes = ipToBytes(address);
  const query = Buffer.alloc(RTMSG_LENGTH);
  query[0] = domainOf(familyOf(address));
  query[1] = bytes.length * 8;
  try {
    return parseRoute(
      request(`find a route to ${address}`, RTM_GETROUTE, 0, query, attribute(RTA_DST, bytes))[0],
    );
  } catch (error) {
    if (error instanceof SystemError && NO_ROUTE.includes(error.code)) return undefined;
    throw error;
  }
}
