import { AF_INET6, check, libc, SOCK_CLOEXEC, SOCK_DGRAM } from '../../shim/libc.ts';
import { solicitedNode } from '../ipv6/address.ts';
import { ipToBytes } from './ip.ts';

const SOL_IPV6 = 41;
const IPV6_JOIN_GROUP = 20;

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
