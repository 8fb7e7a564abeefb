/** The names of the options of each public function, and the warnings for other names and wrong types. */

type Words<Line extends string> = Line extends `${infer Word} ${infer Rest}` ? Word | Words<Rest> : Line;

export function names<Line extends string>(...lines: Line[]): Record<Words<Line>, true> {
  const words = lines.flatMap((line) => line.split(' '));
  return Object.fromEntries(words.map((name) => [name, true])) as Record<Words<Line>, true>;
}

export const NETWORK = names(
  'arp backend batch checksum copy firewall firewallIn gateway iface kernelMode neighbours ownAddress',
  'partialChecksums pcap preferBusyPoll qdisc ringScale transmit txRingScale xdpMode',
);
export const TRANSPORT = names(
  'congestion connectionWindow crypto earlyData handshakeTimeoutMs idleTimeoutMs maxStreams maxStreamWindow',
  'maxUnidirectionalStreams quicVersions streamWindow',
);
const TLS = names(
  'allowPartialTrustChain ca cert cipherSuites ciphers crl ecdhCurve groups key keyLog maxVersion minVersion',
  'passphrase pfx rejectUnauthorized',
);
const SERVER = names(
  'certificates encryptServerId hostname ipv6Only maxConnections maxHandshakes onHandshakeError port',
  'requestCert retry secret serverId serverIdConfig sessionTimeout socket statelessResetKey',
);
const CLIENT = names('checkServerIdentity insecure onSession servername session signal socket');
const QUIC = { ...NETWORK, ...TRANSPORT, ...TLS };

export const SOCKET_OPTIONS = {
  ...NETWORK,
  ...names('address ipv6Only port remote remotePort reuseAddress'),
};
export const DGRAM_OPTIONS = {
  ...NETWORK,
  ...names('type ipv6Only lookup receiveBlockList recvBufferSize reuseAddr reusePort'),
  ...names('sendBlockList sendBufferSize signal'),
};
export const DEVICE_OPTIONS = names(
  'batch checksumOffload iface mode preferBusyPoll ringScale transmit txRingScale',
);
export const STACK_OPTIONS = names('address gateway mac mtu partialChecksums pcap');
export const FAULT_OPTIONS = names('corrupt duplicate loss reorder seed');
export const LINK_OPTIONS = names(
  'bitsPerSecond corrupt delayMs duplicate jitterMs loss maxPayload queueBytes reorder reorderMs tap',
);
export const LISTEN_OPTIONS = { ...QUIC, ...SERVER, ...names('alpn onConnection') };
export const CONNECT_OPTIONS = { ...QUIC, ...CLIENT, ...names('alpn hostname port') };
export const CERTIFICATE_OPTIONS = names('ca cert certificates key passphrase pfx');
export const SERVE_OPTIONS = {
  ...QUIC,
  ...SERVER,
  ...names('bodyTimeoutMs fetch headersTimeoutMs http2 maxBodySize maxHeaderSize maxWebTransportSessions'),
  ...names('altSvcPort onAccess onError onRequest sendTimeoutMs webTransport'),
};
export const HTTP_CLIENT_OPTIONS = { ...QUIC, ...CLIENT, ...names('maxHeaderSize responseTimeoutMs') };
export const REQUEST_OPTIONS = names(
  'body cache credentials duplex headers integrity keepalive method mode priority redirect referrer',
  'referrerPolicy signal window',
);
export const REQUEST_HEAD = names('headers method path');
export const FETCH_OPTIONS = { ...HTTP_CLIENT_OPTIONS, ...REQUEST_OPTIONS, ...names('fallback') };
export const WEBTRANSPORT_OPTIONS = {
  ...HTTP_CLIENT_OPTIONS,
  ...names('allowPooling congestionControl datagramsReadableType headers protocols requireUnreliable'),
  ...names('serverCertificateHashes anticipatedConcurrentIncomingBidirectionalStreams'),
  ...names('anticipatedConcurrentIncomingUnidirectionalStreams'),
};
export const WORKERS_OPTIONS = names('count metrics onError onReplaced signals stuckTimeoutMs');

/** The rest of what `selfSignedCertificate` and `createCertificate` return, which programs spread into options. */
const BESIDE_CERT = names('hash spkiHash');

/** Names may come from data, so the memory of them is bounded. */
const MAX_WARNINGS = 100;
const given = new Set<string>();

/** True only the first time, after which `problem` is remembered. */
function shouldWarn(problem: string): boolean {
  if (given.has(problem) || given.size === MAX_WARNINGS) return false;
  given.add(problem);
  return true;
}

/**
 * Warns once for each unknown name. It must not throw, since released programs may pass one. The type of `known` makes
 * the compiler keep the lists above complete. The `tolerated` names are Node's, and have their own checks.
 */
export function warnOfUnknownOptions<Options extends object>(
  where: string,
  options: Options | undefined,
  known: Record<keyof NoInfer<Options>, unknown>,
  ...tolerated: object[]
): void {
  if (typeof options !== 'object') return;
  for (const name in options) {
    // `in` also lets `toString` and its like pass. multicast-dns gives that one to node:dgram.
    if (name in known || isInAny(tolerated, name)) continue;
    if ('cert' in known && name in BESIDE_CERT) continue;
    const problem = `${where} has no option ${JSON.stringify(name)}.`;
    if (options[name] === undefined || !shouldWarn(problem)) continue;
    const meant = nearest(name, Object.keys(known));
    const message = meant ? `${problem} The nearest one is "${meant}".` : problem;
    if (typeof process === 'object') process.emitWarning(message, { code: 'RINGSTACK_UNKNOWN_OPTION' });
    else console.warn(message);
  }
}

/** A function of its own, so that the loop above allocates nothing. It runs for each of a client's requests. */
function isInAny(tables: object[], name: string): boolean {
  return tables.some((table) => Object.hasOwn(table, name));
}

/** The options whose type no other check looks at. */
const CALLBACKS = names('onAccess onError onHandshakeError onReplaced');
const SWITCHES = names(
  'allowPartialTrustChain copy earlyData encryptServerId http2 insecure ipv6Only partialChecksums',
  'rejectUnauthorized requestCert retry',
);

/** Warns once of a callback that is no function, and of a switch that is text. Released programs may pass either. */
export function warnOfWrongTypes(options: object): void {
  for (const [name, value] of Object.entries(options) as [string, unknown][]) {
    let problem;
    if (Object.hasOwn(CALLBACKS, name) && value && typeof value !== 'function')
      problem = `${name} must be a function, but its type is ${typeof value}.`;
    else if (Object.hasOwn(SWITCHES, name) && value && typeof value === 'string')
      problem = `${name} must be true or false, not the string ${JSON.stringify(value)}.`;
    if (problem && shouldWarn(problem)) process.emitWarning(problem, { code: 'RINGSTACK_OPTION_TYPE' });
  }
}

/** Nothing if more than a third of the name would have to change, since that is no slip of the finger. */
function nearest(name: string, candidates: string[]): string | undefined {
  const distances = candidates.map((each) => editDistance(name.toLowerCase(), each.toLowerCase()));
  const least = Math.min(...distances);
  return least <= name.length / 3 ? candidates[distances.indexOf(least)] : undefined;
}

/** Levenshtein's. */
function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (const letter of from) {
    const next = [row[0] + 1];
    for (let at = 0; at < to.length; at++) {
      next.push(Math.min(row[at] + Number(letter !== to[at]), row[at + 1] + 1, next[at] + 1));
    }
    row = next;
  }
  return row[to.length];
}
