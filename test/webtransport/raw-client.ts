/** The server against a client whose every byte the test writes. */
import { setImmediate as turn } from 'node:timers/promises';
import { webTransportExtension } from '../../src/webtransport/server.ts';
import { GET, headers, rawClient } from '../http3/peer.ts';

export const CONNECT = [...GET.with(1, 'CONNECT'), ':protocol', 'webtransport'];
export const SETTINGS = [0x33, 1, 0x2b603742, 1];

/** `server` and `client` are QUIC's options. */
export function setUp({ settings = SETTINGS, server, client, maxBodySize, ...options } = {}) {
  const sessions = [];
  const webTransport = async (_, accept) => void sessions.push(await accept());
  const extend = webTransportExtension({ webTransport, ...options });
  const peer = rawClient({ extend, maxBodySize, server: { reliableReset: true, ...server }, client });
  if (settings) peer.control(...settings);
  const settle = async () => (peer.settle(), await turn(), peer.settle());
  const connect = async (lines = CONNECT, ...capsules) => {
    const request = peer.open().send(headers(lines), ...capsules);
    await settle();
    return request;
  };
  return { peer, sessions, connect, settle };
}
