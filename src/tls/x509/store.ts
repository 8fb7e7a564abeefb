/** A server's certificates: which one answers to a name, and replacing them while it runs. */
import { toError } from '../../common/errors.ts';
import { invalidOption } from '../session.ts';
import {
  hasIdentity,
  type Identity,
  type IdentityOptions,
  loadIdentity,
  recallIdentity,
} from './identity.ts';

/**
 * Is given a host name in lower case. Nothing means the default certificate. Throwing refuses the client, and `serve`
 * tells `onError`. It is asked in every QUIC handshake and every full one over TCP, within the handshake's time limit.
 */
export type CertificateLookup = (
  servername: string,
) => IdentityOptions | undefined | Promise<IdentityOptions | undefined>;

/** A server's certificates and keys. */
export interface CertificateOptions extends IdentityOptions {
  /** More certificates, chosen by the name that a client asks for. `cert`, or else the first, is the default. */
  certificates?: readonly IdentityOptions[] | CertificateLookup;
}

/** A client's text may end up in a lookup's file name or query. */
const HOST_NAME = /^[\w-]+(\.[\w-]+)*$/;

function dnsNames({ chain: [leaf] }: Identity): string[] {
  const names = leaf.subjectAltName?.toLowerCase().split(', ') ?? [];
  return names.filter((name) => name.startsWith('dns:')).map((name) => name.slice('dns:'.length));
}

export class CertificateStore {
  /** For a client that names no host, or one that no certificate has. */
  default!: Identity;
  /** Those that are known ahead, with the default first. */
  all: readonly Identity[] = [];
  /** Is given the next `all`, and refuses it by throwing. */
  onChange: (fresh: readonly Identity[]) => void = () => {};
  onLookupError: (error: Error) => void = () => {};

  readonly #inherited: Pick<IdentityOptions, 'ca' | 'passphrase'>;
  #own: Identity | undefined;
  #others: readonly Identity[] | CertificateLookup = [];
  #byName = new Map<string, Identity>();

  constructor(options: CertificateOptions) {
    this.#inherited = { ca: options.ca, passphrase: options.passphrase };
    this.replace(options);
  }

  /** Replaces `cert` and `key` (or `pfx`), `certificates`, or both. If it throws, nothing has changed. */
  replace(options: CertificateOptions): void {
    const { certificates } = options;
    const own = hasIdentity(options) ? loadIdentity({ ...this.#inherited, ...options }) : this.#own;
    const others = certificates ? this.#load(certificates) : this.#others;
    const all = [...(own ? [own] : []), ...(typeof others === 'function' ? [] : others)];
    if (all.length === 0 || !(certificates || hasIdentity(options)))
      throw invalidOption('a server needs cert and key, pfx, or a list of certificates.');

    // First, since node:tls may refuse what we take.
    this.onChange(all);
    this.all = all;
    this.#own = own;
    this.#others = others;
    this.default = all[0];
    this.#byName = new Map(
      all.toReversed().flatMap((one) => dnsNames(one).map((name) => [name, one] as const)),
    );
  }

  /** Only a lookup gives a promise. */
  choose(servername: string | undefined): Identity | Promise<Identity> {
    const others = this.#others;
    if (typeof others !== 'function' && others.length === 0) return this.default;
    const name = servername?.toLowerCase().replace(/\.$/, '') ?? '';
    if (!HOST_NAME.test(name)) return this.default;
    if (typeof others === 'function') return this.#lookUp(others, name);
    return this.#byName.get(name) ?? this.#byName.get(name.replace(/^[^.]+/, '*')) ?? this.default;
  }

  #load(certificates: NonNullable<CertificateOptions['certificates']>): Identity[] | CertificateLookup {
    if (typeof certificates === 'function') return certificates;
    if (!Array.isArray(certificates))
      throw invalidOption('certificates must be a list of { cert, key } or { pfx }, or a function.');
    return certificates.map((one: IdentityOptions, index) => {
      try {
        return loadIdentity({ ...this.#inherited, ...one });
      } catch (thrown) {
        const error = toError(thrown);
        error.message = `certificates[${index}]: ${error.message}`;
        throw error;
      }
    });
  }

  async #lookUp(lookup: CertificateLookup, name: string): Promise<Identity> {
    try {
      const found = await lookup(name);
      return found ? recallIdentity({ ...this.#inherited, ...found }) : this.default;
    } catch (thrown) {
      this.onLookupError(toError(thrown));
      throw thrown;
    }
  }
}
