/** With `fallback`: the ways to an origin, the race between them, and what is remembered of it. */
import { type Code, RingstackError, toError } from '../../common/errors.ts';
import { type ClientOptions, openSession } from '../../http3/client.ts';
import { invalidArgument } from '../../http3/errors.ts';
import { withoutBrackets } from '../../quic/endpoint/resolve.ts';
import { CRYPTO_ERROR_BASE, QuicError } from '../../quic/errors.ts';
import { alertName } from '../../tls/session.ts';
import { remember } from '../../tls/x509/trust.ts';
import { checkTcpOptions } from '../../tls/options.ts';
import { type Alternative, parseAltSvc } from './alt-svc.ts';
import type { Client, ResponseHead } from './pooled-connection.ts';

/** How long one way has before the next is tried beside it. A name's second address starts within it. */
const HEAD_START_MS = 300;
/** How long TCP goes first, once it has won. */
const TCP_MEMORY_MS = 300_000;
const MAX_ROUTES = 256;
const MISDIRECTED = 421;

/** These say where packets may go or come from, and the kernel's TCP would go round them. */
const REFUSED = ['socket', 'firewall', 'ownAddress', 'gateway', 'neighbours'];
/** A back end that cannot start has other codes, and is not to be hidden. */
const NO_WAY = /^(?:E(?:NET|HOST)UNREACH|EAFNOSUPPORT|EADDRNOTAVAIL|ENOTFOUND|EAI_|ERR_TLS_NO_APPLICATION)/;

/** `onFailure` is for the failure of one address, while others are still being tried. */
type Way = (signal: AbortSignal, onFailure: (error: Error) => void) => Promise<Client>;

const routes = new Map<string, Route>();

/** `key` must differ wherever the options do, so that a server that was not checked cannot steer one that is. */
export function routeFor(key: string, origin: string): Route {
  return routes.get(key) ?? remember(routes, MAX_ROUTES, key, new Route(new URL(origin)));
}

export class Route {
  readonly #origin: URL;
  /** The connections that went to an alternative, and its origin. */
  readonly #detours = new WeakMap<Client, string>();
  #servername: string | undefined;
  #alternative: Alternative | undefined;
  #tcpUntil = 0;
  /** Then no other cuts TCP's time short, or a server could make every request wait for a race. */
  #alternativeFailed = false;

  constructor(origin: URL) {
    this.#origin = origin;
  }

  /** Only connections race. The winner alone is given requests. */
  async connect(options: ClientOptions & { signal: AbortSignal }): Promise<Client> {
    const refused = REFUSED.find((name) => options[name as keyof ClientOptions]);
    if (refused) throw invalidArgument(`fallback cannot be used with ${refused}, which TCP would not obey`);
    checkTcpOptions(options, 'fallback');
    const origin = this.#origin;
    const servername = (this.#servername = options.servername ?? withoutBrackets(origin.hostname));
    const tcpFirst = this.#prefersTcp();
    const alternative = this.#freshAlternative();

    const overQuic = (at: URL, index: number): Way => {
      // A ticket is used once, and a connection with early data would win without an answer.
      const fresh = (tcpFirst || index > 0) && { session: undefined, earlyData: false };
      return async (signal, onFailure) => {
        const via = { at, onFailure };
        const client = await openSession(
          origin,
          { ...options, ...fresh, servername, signal },
          undefined,
          via,
        );
        if (at !== origin) this.#detours.set(client, at.origin);
        return client;
      };
    };
    const overTcp: Way = async (signal) => {
      const { connectTcp } = await import('./tcp-client.ts');
      return connectTcp(origin, { ...options, servername, signal }, this.#prefersTcp);
    };
    const quic = (alternative ? [alternative.at, origin] : [origin]).map(overQuic);
    const ways = tcpFirst ? [overTcp, ...quic] : [...quic, overTcp];

    const outcome = await race(ways, options.signal).catch((error: unknown) => {
      // While its certificate fails every request, the origin cannot tell us that it has withdrawn the offer.
      if (alternative && !options.signal.aborted)
        alternative.until = Math.min(alternative.until, performance.now() + TCP_MEMORY_MS);
      throw error;
    });
    if (Array.isArray(outcome))
      throw neither(outcome[ways.indexOf(quic.at(-1)!)], outcome[ways.indexOf(overTcp)]);
    if (outcome.protocol === 'h3') this.#tcpUntil = 0;
    else if (!this.#prefersTcp()) {
      const offered = this.#freshAlternative() !== undefined;
      if (offered && !alternative) {
        // The offer came during the race, and so has not had its turn.
        outcome.destroy();
        return this.connect({ ...options, session: undefined });
      }
      this.#turnToTcp(offered);
    }
    return outcome;
  }

  /** RFC 7838 §3, §6. An origin that has HTTP/3 at its own address needs no alternative. */
  learn(client: Client, { status, headers }: ResponseHead): void {
    const detour = this.#detours.get(client);
    if (client.protocol === 'h3' && !detour) return;
    if (status === MISDIRECTED) {
      if (!detour) return;
      this.#alternative = undefined;
      this.#turnToTcp(true);
    } else if (headers['alt-svc'] !== undefined) {
      this.#alternative = parseAltSvc(headers, this.#origin, this.#servername!);
    }
    if (detour && detour !== this.#alternative?.at.origin) client.close();
  }

  readonly #prefersTcp = (): boolean =>
    performance.now() < this.#tcpUntil && (this.#alternativeFailed || !this.#freshAlternative());

  #freshAlternative(): Alternative | undefined {
    return performance.now() < (this.#alternative?.until ?? 0) ? this.#alternative : undefined;
  }

  #turnToTcp(alternativeFailed: boolean): void {
    this.#tcpUntil = performance.now() + TCP_MEMORY_MS;
    this.#alternativeFailed = alternativeFailed;
  }
}

/** Gives the first connection to open, or else each way's error. A final error ends the race at once. */
function race(ways: readonly Way[], signal: AbortSignal): Promise<Client | Error[]> {
  signal.throwIfAborted();
  const over = new AbortController();
  let timer: NodeJS.Timeout | undefined;
  return new Promise((resolve, reject) => {
    const errors: Error[] = [];
    let started = 0;
    const finish = <T>(settle: (value: T) => void, value: T): void => {
      clearTimeout(timer);
      over.abort();
      settle(value);
    };
    const stopIfFinal = (error: Error): void => void (isFinal(error) && finish(reject, error));
    const startNext = (): void => {
      clearTimeout(timer);
      if (started === ways.length || over.signal.aborted) return;
      const index = started++;
      timer = setTimeout(startNext, HEAD_START_MS);
      ways[index](over.signal, stopIfFinal).then(
        (client) => (over.signal.aborted ? client.destroy() : finish(resolve, client)),
        (thrown) => {
          stopIfFinal((errors[index] = toError(thrown)));
          if (ways.every((_, at) => errors[at])) finish(resolve, errors);
          else startNext();
        },
      );
    };
    signal.addEventListener('abort', () => finish(reject, signal.reason));
    startNext();
  });
}

/** A refused certificate, ours or the server's, or a bad option: another way must not get round those. */
function isFinal(error: Error): boolean {
  if (!(error instanceof QuicError)) return error instanceof RingstackError && !NO_WAY.test(error.code);
  const alert = alertName((error.errorCode ?? 0) - CRYPTO_ERROR_BASE) ?? '';
  return /certificate|unknown_ca|access_denied/.test(alert);
}

/** It keeps the code that it would have had without `fallback`. */
function neither(quic: Error, tcp: Error): Error {
  if (quic.message === tcp.message) return quic;
  const message = `${quic.message.replace(/\.$/, '')}. TCP failed too: ${tcp.message.trim()}`;
  return new RingstackError((quic as RingstackError).code as Code, message, { cause: tcp });
}
