/** What a server chooses from a ClientHello (RFC 8446 §4.1.1). */
import { equalBytes } from '../common/bytes.ts';
import type { CipherSuite } from '../crypto/suites.ts';
import {
  ALPN,
  OFFERED_SHARES,
  OFFERED_VERSIONS,
  SERVER_NAME,
  SIGNATURE_ALGORITHMS,
  SUPPORTED_GROUPS,
  TLS_1_3,
} from './extensions.ts';
import type { Group } from './key-exchange.ts';
import { type ClientHello, parseClientHello } from './messages.ts';
import type { Settings } from './options.ts';
import { Alert, protocolError, TlsError, TransportViolation } from './session.ts';
import type { SignatureScheme } from './signatures.ts';
import { utf8 } from './wire.ts';

export interface Choice {
  readonly message: Uint8Array;
  readonly hello: ClientHello;
  readonly suite: CipherSuite;
  readonly group: Group;
  /** Absent if the client knows the group but sent no share of it. */
  readonly peerKey: Uint8Array | undefined;
  readonly alpn: string;
  readonly serverName: string | undefined;
}

function nothingInCommon(
  code: string,
  what: string,
  ours: readonly string[],
  alert: number = Alert.handshake_failure,
): TlsError {
  return new TlsError(
    alert,
    code,
    `the client offers no ${what} of ours (${ours.join(', ')}). Enable one on both sides.`,
  );
}

export function negotiate({ suites, groups, alpn: protocols }: Settings, message: Uint8Array): Choice {
  const hello = parseClientHello(message);
  const { extensions } = hello;
  if (!extensions.get(OFFERED_VERSIONS)?.includes(TLS_1_3)) {
    throw protocolError('protocol_version', 'ClientHello does not offer TLS 1.3');
  }
  // RFC 9001 §8.4
  if (hello.sessionId.length > 0) throw new TransportViolation('ClientHello has a legacy session ID');

  const suite = suites.find(({ id }) => hello.suites.includes(id));
  if (!suite)
    throw nothingInCommon(
      'ERR_TLS_NO_SHARED_CIPHER',
      'cipher suite',
      suites.map(({ name }) => name),
    );

  const supported = extensions.require(SUPPORTED_GROUPS);
  const shares = extensions.require(OFFERED_SHARES);
  const keyOf = ({ id }: Group): Uint8Array | undefined =>
    shares.find((share) => share.group === id)?.publicKey;
  const common = groups.filter(({ id }) => supported.includes(id));
  // A group that we like less is still better than another round trip.
  const group = common.find(keyOf) ?? common.at(0);
  if (!group)
    throw nothingInCommon(
      'ERR_TLS_NO_SHARED_GROUP',
      'key exchange group',
      groups.map(({ name }) => name),
    );

  const offered = extensions.get(ALPN) ?? [];
  const alpn = protocols.find((ours) => offered.some(equalBytes.bind(undefined, utf8(ours))));
  if (alpn === undefined) {
    throw nothingInCommon(
      'ERR_TLS_NO_APPLICATION_PROTOCOL',
      'application protocol',
      protocols,
      Alert.no_application_protocol,
    );
  }
  return {
    message,
    hello,
    suite,
    group,
    peerKey: keyOf(group),
    alpn,
    serverName: extensions.get(SERVER_NAME),
  };
}

export function chooseScheme(ours: readonly SignatureScheme[], hello: ClientHello): SignatureScheme {
  const offered = hello.extensions.require(SIGNATURE_ALGORITHMS);
  const scheme = ours.find(({ id }) => offered.includes(id));
  if (scheme) return scheme;
  throw new TlsError(
    Alert.handshake_failure,
    'ERR_TLS_NO_SHARED_SIGNATURE',
    `the client cannot check the signature of a ${ours[0].key} key. A P-256 or RSA certificate suits every client.`,
  );
}
