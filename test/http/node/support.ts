import { once } from 'node:events';
import { createServer } from 'node:https';
import { onTestFinished } from 'vitest';
import { nodeHandler } from '../../../src/http/index.ts';
import { clientFor } from '../clients.ts';
import { cert, key, start } from '../../http3/support.ts';

/** A client of `listener`, which runs on one of our protocols or, for `node`, on Node's own server. */
export async function clientOf(where, listener, options) {
  if (where !== 'node') {
    const server = await start({ onRequest: nodeHandler(listener), http2: where !== 'h3', ...options });
    return { ...(await clientFor(where, server)), errors: server.errors };
  }
  const server = createServer({ cert, key }, listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return {
    ...(await clientFor('http/1.1', { url: `https://127.0.0.1:${server.address().port}` })),
    errors: [],
  };
}
