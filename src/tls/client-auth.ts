/** A server's demand for a client's certificate (RFC 8446 §4.3.2), and its verdict on the answer. */
import * as ext from './extensions.ts';
import { expect, type Steps } from './handshake.ts';
import type { KeySchedule } from './key-schedule.ts';
import { buildCertificateRequest, parseCertificate, parseCertificateVerify } from './messages.ts';
import type { Authentication } from './saved-session.ts';
import { Alert, HANDSHAKE, invalidOption, TlsError } from './session.ts';
import { checkTranscriptSignature, OFFERED_SCHEMES } from './signatures.ts';
import { subjectOf } from './x509/der.ts';
import { aboutClient } from './x509/refusals.ts';
import { type Trust, trustFrom, trustInAnyone, type TrustOptions, type Verdict } from './x509/trust.ts';

export interface ClientAuthOptions extends Pick<TrustOptions, 'crl' | 'allowPartialTrustChain'> {
  /** Asks each client for a certificate that `ca` vouches for. */
  requestCert?: boolean;
  /** With `false`, a client without such a certificate is admitted too, and is not `authorized`. */
  rejectUnauthorized?: boolean;
}

/** Its `chain` is empty if it sent none. */
export interface Client extends Authentication {
  readonly authorized: boolean;
}

/** The names of CAs only help a client to choose, and are not worth more round trips. */
const MAX_AUTHORITIES_LENGTH = 4096;
const ANONYMOUS: Client = { chain: [], validUntil: 2 ** 48 - 1, authorized: false };

export class ClientAuth {
  readonly request: Uint8Array;
  readonly isRequired: boolean;
  readonly trust: Trust;

  /** Nothing, unless certificates are wanted. */
  static from(options: ClientAuthOptions & Pick<TrustOptions, 'ca'>): ClientAuth | undefined {
    const { requestCert, rejectUnauthorized, ca, crl, allowPartialTrustChain } = options;
    if (typeof (requestCert ?? false) !== 'boolean')
      throw invalidOption('requestCert must be true or false.');
    if (requestCert)
      return new ClientAuth(
        trustFrom({ ca, crl, allowPartialTrustChain }, 'client'),
        rejectUnauthorized !== false,
      );
    if ([crl || []].flat().length > 0) throw invalidOption('crl checks nothing unless requestCert is true.');
    return undefined;
  }

  constructor(trust: Trust, isRequired: boolean) {
    this.trust = trust;
    this.isRequired = isRequired;
    const names = trust.anchors.map(({ certificate }) => subjectOf(certificate.raw));
    const length = names.reduce((sum, name) => sum + name.length, 0);
    this.request = buildCertificateRequest([
      ext.encode(ext.SIGNATURE_ALGORITHMS, OFFERED_SCHEMES),
      ext.encode(
        ext.CERTIFICATE_AUTHORITIES,
        length > 0 && length <= MAX_AUTHORITIES_LENGTH ? names : undefined,
      ),
    ]);
  }

  *authenticate(keys: KeySchedule): Steps<Client> {
    const message = yield expect(HANDSHAKE, 'Certificate');
    keys.add(message);
    const entries = parseCertificate(message, 0);
    for (const { extensions } of entries) extensions.allowOnly([], []);
    const client = this.judge(entries.map(({ der }) => der));
    if (!('key' in client)) return client;

    const proof = yield expect(HANDSHAKE, 'CertificateVerify');
    checkTranscriptSignature(parseCertificateVerify(proof), client.key, keys.transcriptHash(), 'client');
    keys.add(proof);
    return client;
  }

  /** Throws a `TlsError` to refuse. */
  judge(chain: readonly Uint8Array[]): Client | (Client & Verdict) {
    if (chain.length === 0) {
      if (!this.isRequired) return ANONYMOUS;
      const message = 'the client sent no certificate. It needs one that `ca` (--client-ca) vouches for.';
      throw new TlsError(Alert.certificate_required, 'ERR_TLS_CERT_REQUIRED', message);
    }
    try {
      return { ...this.trust.check(chain, undefined), authorized: true };
    } catch (error) {
      if (!(error instanceof TlsError)) throw error;
      if (this.isRequired) throw aboutClient(error);
      return { ...trustInAnyone.check(chain, undefined), authorized: false };
    }
  }

  /** A ticket's client, judged afresh. Nothing if it must make a full handshake, as when it was never asked. */
  readmit(proven: Authentication | undefined, now: number): Client | undefined {
    if (!proven || now >= proven.validUntil) return undefined;
    try {
      return { ...proven, authorized: this.judge(proven.chain).authorized };
    } catch (error) {
      if (error instanceof TlsError) return undefined;
      throw error;
    }
  }
}
