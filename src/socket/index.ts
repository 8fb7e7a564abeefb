/**
 * UDP sockets on three back ends: AF_XDP, the kernel's batched calls, and node:dgram. `openSocket` gives
 * the in-place batch interface; `MessageSocket` has sendmsg, recvmsg and their batched forms.
 *
 * @module ringstack/socket
 */
export { NativeUnavailableError, SystemError } from '../../shim/errors.ts';
export { RingstackError } from '../common/errors.ts';
export { CE, ECT_0, ECT_1, NOT_ECT } from '../common/ecn.ts';
export { MAX_PAYLOAD, NO_SLOT } from './contract.ts';
export type {
  Backend,
  DatagramBatch,
  DatagramSocket,
  DeliveryError,
  Direction,
  Peer,
  SocketAddress,
  SocketStats,
  UdpSocket,
} from './contract.ts';
export { MessageSocket, type OutgoingMessage, type ReceivedMessage } from './messages.ts';
export { openSocket } from './open.ts';
export type { ArpMode, ChecksumMode, KernelMode, NetworkOptions, SocketOptions, XdpMode } from './options.ts';
