/** What a server chooses from a ClientHello (RFC 8446 §4.1.1). */
import { equalBytes } from '../common/bytes.ts';
import type { CipherSuite } from '../crypto/suites.ts';
import * as ext from './extensions.ts';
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

function nothingInCommon(code: string, what: string, ours: readonly (CipherSuite | Group)[]): TlsError {
  const names = ours.map(({ name }) => name).join(', ');
  const message = `the client offers no ${what} of ours (${names}). Enable one on both sides.`;
  return new TlsError(Alert.handshake_failure, code, message);
}

export function negotiate({ suites, groups, alpn: protocols }: Settings, message: Uint8Array): Choice {
  const hello = parseClientHello(message);
  const { extensions } = hello;
  if (!extensions.get(ext.OFFERED_VERSIONS)?.includes(ext.TLS_1_3)) {
    throw protocolError('protocol_version', 'ClientHello does not offer TLS 1.3');
  }
  // RFC 9001 §8.4
  if (hello.sessionId.length > 0) throw new TransportViolation('ClientHello has a legacy session ID');

  const suite = suites.find(({ id }) => hello.suites.includes(id));
  if (!suite) throw nothingInCommon('ERR_TLS_NO_SHARED_CIPHER', 'cipher suite', suites);

  const supported = extensions.require(ext.SUPPORTED_GROUPS);
  const shares = extensions.require(ext.OFFERED_SHARES);
  const keyOf = ({ id }: Group): Uint8Array | undefined =>
    shares.find((share) => share.group === id)?.publicKey;
  const common = groups.filter(({ id }) => supported.includes(id));
  // A group that we like less is still better than another round trip.
  const group = common.find(keyOf) ?? common.at(0);
  if (!group) throw nothingInCommon('ERR_TLS_NO_SHARED_GROUP', 'key exchange group', groups);

  const offered = extensions.get(ext.ALPN) ?? [];
  const alpn = protocols.find((ours) => offered.some(equalBytes.bind(undefined, utf8(ours))));
  if (alpn === undefined) {
    const problem = `the client offers no application protocol of ours (${protocols.join(', ')}). Enable one on both sides.`;
    throw new TlsError(Alert.no_application_protocol, 'ERR_TLS_NO_APPLICATION_PROTOCOL', problem);
  }
  const serverName = extensions.get(ext.SERVER_NAME);
  return { message, hello, suite, group, peerKey: keyOf(group), alpn, serverName };
}

export function chooseScheme(ours: readonly SignatureScheme[], hello: ClientHello): SignatureScheme {
  const offered = hello.extensions.require(ext.SIGNATURE_ALGORITHMS);
  const scheme = ours.find(({ id }) => offered.includes(id));
  if (scheme) return scheme;
  throw new TlsError(
    Alert.handshake_failure,
    'ERR_TLS_NO_SHARED_SIGNATURE',
    `the client cannot check the signature of a ${ours[0].key} key. A P-256 or RSA certificate suits every client.`,
  );
}
