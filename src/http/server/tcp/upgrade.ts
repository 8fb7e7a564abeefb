/** An HTTP/1.1 Upgrade. Its listeners get the TLS socket itself, as on node:https, so we only watch it. */
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { toError } from '../../../common/errors.ts';
import type { ReceivedRequest } from '../../../http3/wire/fields.ts';
import type { Service } from '../served-request.ts';
import { remoteOf } from './transport.ts';

/** Tells `onAccess` of the request once its connection has closed. */
export function logUpgrade(
  { onAccess, onError }: Service,
  { socket: connection }: IncomingMessage,
  { method, path, headers }: ReceivedRequest,
  socket: Socket,
): void {
  if (!onAccess) return;
  const remote = remoteOf(connection);
  let status = 0;
  let bodyStart = connection.bytesWritten;
  // The status shows only in what the listener writes first.
  for (const name of ['write', 'end'] as const) {
    socket[name] = ((...args: [string, BufferEncoding]) => {
      for (const own of ['write', 'end']) Reflect.deleteProperty(socket, own);
      const [first]: unknown[] = args;
      const text = first instanceof Uint8Array ? Buffer.from(first).toString('latin1') : String(first);
      status = Number(/^HTTP\/1\.\d (\d{3})/.exec(text)?.[1] ?? 0);
      bodyStart += /^.*?\r\n\r\n/s.exec(text)?.[0].length ?? 0;
      return socket[name](...args);
    }) as never;
  }
  connection.once('close', () => {
    const bytes = Math.max(0, connection.bytesWritten - bodyStart);
    const error = connection.errored ?? undefined;
    const entry = { remote, protocol: 'http/1.1', method, path, headers, status, bytes, error } as const;
    new Promise((resolve) => resolve(onAccess(entry))).catch((thrown) => onError(toError(thrown)));
  });
}
