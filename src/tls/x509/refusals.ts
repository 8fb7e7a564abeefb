/** Every reason to refuse a server's certificate: a stable code, an alert, and what to do about it. */
import { Alert, type AlertName, TlsError } from '../session.ts';

const REISSUE = 'It must be issued again';

const REFUSALS = {
  MALFORMED: ['bad_certificate', 'cannot be parsed', REISSUE],
  EXPIRED: ['certificate_expired', 'has expired', "Renew it, or check this machine's clock"],
  NOT_YET_VALID: ['certificate_expired', 'is not valid yet', "Check this machine's clock"],
  WRONG_HOST: [
    'bad_certificate',
    'is for another host',
    'Connect by a name that it has, or add this one to it',
  ],
  SELF_SIGNED: ['unknown_ca', 'is self-signed', 'To trust it, give it as `ca` (--cacert)'],
  UNKNOWN_ISSUER: [
    'unknown_ca',
    'has no trusted issuer',
    'Give its CA as `ca` (--cacert), or have the server send its whole chain',
  ],
  BAD_SIGNATURE: ['bad_certificate', 'has a signature that its issuer did not make', REISSUE],
  ISSUER_NOT_CA: ['unknown_ca', 'was issued by a certificate that is not a CA', 'Have a CA issue it'],
  PATH_TOO_LONG: ['unknown_ca', 'has more CAs above it than one of them allows', 'Have a higher CA issue it'],
  NAME_CONSTRAINT: ['bad_certificate', 'has a name that its CA may not issue', 'Have another CA issue it'],
  KEY_TYPE: [
    'unsupported_certificate',
    'has a kind of key that we cannot use',
    `${REISSUE}, for P-256 or RSA`,
  ],
  KEY_USAGE: [
    'unsupported_certificate',
    'does not let its key sign',
    `${REISSUE}, with the key usage digitalSignature`,
  ],
  PURPOSE: [
    'unsupported_certificate',
    'is not for TLS servers',
    `${REISSUE}, with the extended key usage serverAuth`,
  ],
  CRITICAL_EXTENSION: [
    'unsupported_certificate',
    'depends on an unknown critical extension',
    `${REISSUE} without it`,
  ],
  WEAK: [
    'bad_certificate',
    'depends on a weak key or hash',
    `${REISSUE}, with SHA-256 and P-256 or 2048-bit RSA`,
  ],
  DISTRUSTED: [
    'unknown_ca',
    'has a CA that is marked as not trusted for servers',
    'Have another CA issue it',
  ],
  REVOKED: ['certificate_revoked', 'has been revoked, or a CA above it has', REISSUE],
  REVOCATION_UNKNOWN: [
    'certificate_unknown',
    'cannot be checked against `crl`',
    'Give a current list from each CA above it',
  ],
  REJECTED: ['bad_certificate', 'was refused by checkServerIdentity', 'See the cause'],
  INVALID: ['bad_certificate', 'is not valid', REISSUE],
} satisfies Record<string, [alert: AlertName, problem: string, remedy: string]>;

export type Refusal = keyof typeof REFUSALS;

const MAX_DETAIL_LENGTH = 200;

/** A certificate's words are the peer's, so they must not reach a terminal as control characters. */
function oneLine(text: string): string {
  const line = text.replaceAll('\n', ', ').replace(/[\p{C}\p{Zl}\p{Zp}]/gu, '?');
  return line.length > MAX_DETAIL_LENGTH ? `${line.slice(0, MAX_DETAIL_LENGTH)}...` : line;
}

export function refuse(reason: Refusal, detail?: string, cause?: unknown): TlsError {
  const [alert, problem, remedy] = REFUSALS[reason];
  const message = `the server's certificate ${problem}${detail ? ` (${oneLine(detail)})` : ''}. ${remedy}.`;
  return new TlsError(Alert[alert], `ERR_TLS_CERT_${reason}`, message, cause ? { cause } : undefined);
}

const CLIENT_WORDS: Readonly<Record<string, string>> = {
  'the server': 'the client',
  servers: 'clients',
  serverAuth: 'clientAuth',
  '--cacert': '--client-ca',
};

/** The same refusal, worded for a client's certificate. */
export function aboutClient({ alert, code, message }: TlsError): TlsError {
  const words = new RegExp(Object.keys(CLIENT_WORDS).join('|'), 'g');
  return new TlsError(
    alert,
    code,
    message.replace(words, (word) => CLIENT_WORDS[word]),
  );
}
