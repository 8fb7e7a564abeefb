import type { Peer, UdpSocket } from '../contract.ts';

/** Queues a copy of `datagram`, flushing to make room. False means: wait for `onDrain`. */
export function sendOrFlush(socket: UdpSocket, peer: Peer, datagram: Uint8Array): boolean {
  if (socket.send(peer, datagram, 0, datagram.length)) return true;
  socket.flush();
  return socket.send(peer, datagram, 0, datagram.length);
}
