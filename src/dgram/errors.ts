/** Errors with the classes, codes and fields of node:dgram's. */
import { constants } from 'node:os';
import { inspect } from 'node:util';
import { RingstackError } from '../common/errors.ts';

export function coded(Kind: ErrorConstructor, code: string, message: string): Error {
  return Object.assign(new Kind(message), { code });
}

export function wrongType(name: string, expected: string, value: unknown): Error {
  return coded(TypeError, 'ERR_INVALID_ARG_TYPE', `"${name}" must be ${expected}, not ${inspect(value)}.`);
}

export const notRunning = (): Error => coded(Error, 'ERR_SOCKET_DGRAM_NOT_RUNNING', 'Not running');
export const alreadyBound = (): Error => coded(Error, 'ERR_SOCKET_ALREADY_BOUND', 'Socket is already bound');
export const notConnected = (): Error => coded(Error, 'ERR_SOCKET_DGRAM_NOT_CONNECTED', 'Not connected');
export const isConnected = (): Error => coded(Error, 'ERR_SOCKET_DGRAM_IS_CONNECTED', 'Already connected');

export const blocked = (address: string): Error =>
  coded(Error, 'ERR_IP_BLOCKED', `IP(${address}) is blocked by net.BlockList`);

export function unsupported(name: string, feature: string): Error {
  return new RingstackError(
    'ERR_NOT_SUPPORTED',
    `${name}: ringstack/dgram has no ${feature}. Use the dgram back end for this socket.`,
  );
}

/** Such as `bind EADDRINUSE 0.0.0.0:53`. */
export function systemError(
  syscall: string,
  code: string,
  address?: string,
  port?: number,
  cause?: unknown,
): Error {
  const where = address ? ` ${address}${port ? `:${port}` : ''}` : '';
  const error = new Error(`${syscall} ${code}${where}`, cause ? { cause } : undefined);
  const errno = -constants.errno[code as keyof typeof constants.errno];
  return Object.assign(error, { errno, code, syscall }, address && { address }, port && { port });
}

/** The failures that node:dgram has too. */
const SHARED_FAILURES = ['EADDRINUSE', 'EADDRNOTAVAIL', 'EACCES', 'EMFILE', 'ENFILE'];

/** A failure to bind that only we have, such as a missing interface, keeps its own message. */
export function inNodeForm(error: unknown, syscall: string, address?: string, port?: number): unknown {
  const { code } = error as NodeJS.ErrnoException;
  const isShared = code && (syscall === 'bind' ? SHARED_FAILURES.includes(code) : code in constants.errno);
  return isShared ? systemError(syscall, code, address, port, error) : error;
}
