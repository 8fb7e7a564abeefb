/** The same options to node:tls and to us: whether a client ends up accepting the server. */
import { once } from 'node:events';
import tls from 'node:tls';
import { handshake, newClient, newServer } from './pair.ts';

export function weAccept(server, client) {
  try {
    return handshake(
      newClient({ ca: undefined, ...client }),
      newServer({ ca: undefined, key: undefined, ...server }),
    ).client.completed;
  } catch (error) {
    if (!error.code?.startsWith('ERR_TLS_')) throw error;
    return false;
  }
}

export async function nodeAccepts(serverOptions, { servername = 'localhost', ...client }) {
  let server, socket;
  try {
    // Level 0 lets the server send any chain, so that the client is the judge.
    server = tls.createServer({ ciphers: 'DEFAULT:@SECLEVEL=0', ...serverOptions }, (peer) =>
      peer.on('error', () => {}),
    );
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const checkServerIdentity = (_, certificate) => tls.checkServerIdentity(servername, certificate);
    socket = tls.connect({ host: '127.0.0.1', port: server.address().port, checkServerIdentity, ...client });
    await once(socket, 'secureConnect');
    return true;
  } catch {
    return false;
  } finally {
    socket?.destroy();
    server?.close();
  }
}
