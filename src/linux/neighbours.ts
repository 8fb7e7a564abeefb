/** The kernel's neighbour tables. */
import { SystemError } from '../../shim/errors.ts';
import { AF_INET6, check, libc, SOCK_CLOEXEC, SOCK_DGRAM } from '../../shim/libc.ts';
import { solicitedNode } from '../ipv6/address.ts';
import { domainOf, type Family, familyOf, ipToBytes } from './ip.ts';
import { attribute, Attributes, NLM_F_ACK, NLM_F_CREATE, request, type Request } from './netlink.ts';

export const RTM_NEWNEIGH = 28;
export const RTM_DELNEIGH = 29;
const RTM_GETNEIGH = 30;
const NDMSG_LENGTH = 12;
const NDA_DST = 1;
const NDA_LLADDR = 2;
const NTF_USE = 0x1;

const SOL_IPV6 = 41;
const IPV6_JOIN_GROUP = 20;

/** In the order of the kernel's NUD_* bits. */
const STATES = [
  'incomplete',
  'reachable',
  'stale',
  'delay',
  'probe',
  'failed',
  'noarp',
  'permanent',
] as const;

export interface Neighbour {
  readonly interfaceIndex: number;
  readonly address: string;
  /** As `02:00:00:00:00:01`. Undefined until it is resolved, and once it has failed or been removed. */
  readonly mac: string | undefined;
  readonly state: (typeof STATES)[number] | 'none';
}

export function parseNeighbour(body: Buffer): Neighbour {
  const attributes = new Attributes(body, NDMSG_LENGTH);
  return {
    interfaceIndex: body.readInt32LE(4),
    address: attributes.ip(NDA_DST) ?? '',
    mac: attributes.mac(NDA_LLADDR),
    state: STATES.find((_, bit) => body.readUInt16LE(8) & (1 << bit)) ?? 'none',
  };
}

function header(family: Family, interfaceIndex: number, flags = 0): Buffer {
  const bytes = Buffer.alloc(NDMSG_LENGTH);
  bytes[0] = domainOf(family);
  bytes.writeInt32LE(interfaceIndex, 4);
  bytes[10] = flags;
  return bytes;
}

export function findNeighbour(
  interfaceIndex: number,
  address: string,
  ask: Request = request,
): Neighbour | undefined {
  const query = [header(familyOf(address), interfaceIndex), attribute(NDA_DST, ipToBytes(address))];
  try {
    return parseNeighbour(ask(`look up the neighbour ${address}`, RTM_GETNEIGH, 0, ...query)[0]);
  } catch (error) {
    if (error instanceof SystemError && error.code === 'ENOENT') return undefined;
    throw error;
  }
}

/**
 * Has the kernel act as if it had a packet for `address`: it resolves an unknown neighbour and confirms a
 * stale one. `watchChanges` reports the outcome. Needs CAP_NET_ADMIN.
 */
export function resolveNeighbour(interfaceIndex: number, address: string, ask: Request = request): void {
  // NTF_USE would turn an administrator's permanent entry into an ordinary one.
  if (findNeighbour(interfaceIndex, address, ask)?.state === 'permanent') return;
  const entry = [header(familyOf(address), interfaceIndex, NTF_USE), attribute(NDA_DST, ipToBytes(address))];
  ask(`resolve the neighbour ${address}`, RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_ACK, ...entry);
}

/**
 * Has the kernel join the group where neighbours ask for `address`, so that the NIC lets those frames in and
 * switches are told. Returns the way to leave it.
 */
export function joinSolicitedNode(interfaceIndex: number, address: string): () => void {
  const action = `join the solicited-node group of ${address}`;
  const request = Buffer.alloc(20);
  request.set(solicitedNode(ipToBytes(address)));
  request.writeInt32LE(interfaceIndex, 16);
  const fd = check(libc().socket(AF_INET6, SOCK_DGRAM | SOCK_CLOEXEC, 0), action);
  const leave = (): void => void libc().close(fd);
  try {
    check(libc().setsockopt(fd, SOL_IPV6, IPV6_JOIN_GROUP, request, request.length), action);
    return leave;
  } catch (error) {
    leave();
    throw error;
  }
}
