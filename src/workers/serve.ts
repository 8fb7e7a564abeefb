import cluster from 'node:cluster';
import { RingstackError } from '../common/errors.ts';
import { type Http3Server, type ServeOptions, startServer } from '../http/server/serve.ts';
import { needsSelfSigned, selfSignedNames } from '../http/server/credentials.ts';
import { resolve } from '../quic/endpoint/resolve.ts';
import { checkOptions, chooseBackend } from '../socket/open.ts';
import { networkOptionsIn } from '../socket/options.ts';
import type { SeatRequest } from './protocol.ts';
import { enlist } from './worker/duties.ts';
import { Member } from './worker/member.ts';

const DEFAULT_CLOSE_TIMEOUT_MS = 30_000;

let serversOnAnyPort = 0;

/**
 * `serve` of `ringstack/http3`, for the workers of a node:cluster: they all call it with the same address, and share
 * the port. The primary process has to import this module too. In any other process it is that `serve` itself.
 */
export async function serve(options: ServeOptions): Promise<Http3Server> {
  if (!cluster.isWorker) return startServer(options);
  const member = await Member.join(await seatRequest(options));
  const server = await startServer(seatedOptions(options, member), member).catch((error: unknown) => {
    member.close();
    throw error;
  });
  member.strays.receive(member.fds.inbox![0], server.socket);

  let deadline = Infinity;
  let left: Promise<void> | undefined;
  let closed: Promise<void> | undefined;
  const shared: Http3Server = {
    ...server,
    get cert() {
      return server.cert;
    },
    get spkiHash() {
      return server.spkiHash;
    },
    async close({ timeoutMs = DEFAULT_CLOSE_TIMEOUT_MS } = {}) {
      deadline = Math.min(deadline, performance.now() + timeoutMs);
      await (left ??= member.leave(() => performance.now() < deadline));
      const closing = server.close({ timeoutMs: Math.max(0, deadline - performance.now()) });
      await (closed ??= closing.finally(() => member.close()));
    },
  };
  await member.become('accepting');
  enlist(shared, member, options.firewall);
  return shared;
}

async function seatRequest(options: ServeOptions): Promise<SeatRequest> {
  const { hostname, port = 0, ipv6Only, ownAddress, xdpMode, arp = 'kernel' } = options;
  const backend = chooseBackend(options);
  const [address] = await resolve(hostname ?? '127.0.0.1', options);
  checkOptions({ ...networkOptionsIn(options), address, port }, backend);
  if (backend === 'dgram')
    throw new RingstackError('ERR_NOT_SUPPORTED', 'workers need the kernel or xdp back end, not dgram.');
  if (backend === 'xdp' && arp !== 'kernel') {
    const why = 'an ARP message reaches only one of them';
    throw new RingstackError('ERR_NOT_SUPPORTED', `workers need arp to be kernel, not ${arp}: ${why}.`);
  }
  const iface = options.iface ?? (process.env.RINGSTACK_IFACE || undefined);
  return {
    socket: {
      backend,
      address: ownAddress?.split('/')[0] ?? address,
      port,
      ipv6Only,
      iface,
      ownAddress,
      xdpMode,
    },
    nth: port === 0 ? serversOnAnyPort++ : 0,
    tcp: Boolean(options.http2),
    names: needsSelfSigned(options) ? selfSignedNames(hostname) : undefined,
  };
}

function seatedOptions(options: ServeOptions, member: Member): ServeOptions {
  const { index, keys, certificate } = member.seat;
  return {
    ...options,
    ...(certificate && { cert: certificate.cert, key: certificate.key }),
    // A balancer could not know this one.
    secret: options.secret ?? (options.encryptServerId ? undefined : Buffer.from(keys.secret, 'hex')),
    pcap: options.pcap && `${options.pcap}.${index}`,
  };
}
