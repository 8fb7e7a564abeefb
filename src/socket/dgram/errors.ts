/** Errors with the classes, codes and fields of node:dgram's. */
import { constants } from 'node:os';
import { inspect } from 'node:util';
import { RingstackError } from '../../common/errors.ts';

export function coded(Kind: ErrorConstructor, code: string, message: string): Error {
  return Object.assign(new Kind(message), { code });
}

export function wrongType(name: string, expected: string, value: unknown): Error {
  return coded(TypeError, 'ERR_INVALID_ARG_TYPE', `"${name}" must be ${expected}, not ${inspect(value)}.`);
}

export const notRunning = (): Error => coded(Error, 'ERR_SOCKET_DGRAM_NOT_RUNNING', 'Not running');
export const notConnected = (): Error => coded(Error, 'ERR_SOCKET_DGRAM_NOT_CONNECTED', 'Not connected');
export const isConnected = (): Error => coded(Error, 'ERR_SOCKET_DGRAM_IS_CONNECTED', 'Already connected');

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

/** Lets an exception from the application's code surface without breaking off the batch that it is part of. */
export function throwLater(error: unknown): void {
  process.nextTick(() => {
    throw error;
  });
}
