/** The connections of `get`: a pool for each origin, at the addresses that `--resolve` gives it. */
import { RingstackError } from '../../common/errors.ts';
import type { ClientOptions } from '../../http3/client.ts';
import { type Job, Pool } from '../../http/pool/pool.ts';
import { withoutBrackets } from '../../quic/endpoint/resolve.ts';
import type { ResolveRule } from '../flags/curl.ts';

const HTTPS_PORT = 443;
const NO_ANSWER = ['ERR_QUIC_UNREACHABLE', 'ERR_QUIC_HANDSHAKE_TIMEOUT'];

export class Origins {
  readonly #rules: readonly ResolveRule[];
  readonly #optionsFor: (origin: string) => ClientOptions;
  readonly #responseTimeoutMs: number | undefined;
  /** One for each address that has not failed. */
  readonly #pools = new Map<string, Pool[]>();

  constructor(
    rules: readonly ResolveRule[],
    optionsFor: (origin: string) => ClientOptions,
    responseTimeoutMs: number | undefined,
  ) {
    this.#rules = rules;
    this.#optionsFor = optionsFor;
    this.#responseTimeoutMs = responseTimeoutMs;
  }

  /** The job must name its host, as the connection may know only an address. */
  async run<T>(url: URL, job: Job<T>): Promise<T> {
    const pools = this.#pools.get(url.origin) ?? this.#poolsFor(url);
    this.#pools.set(url.origin, pools);
    for (;;) {
      let isConnected = false;
      try {
        return await pools[0].run({
          ...job,
          send: (client) => {
            isConnected ||= client.connection.handshakeComplete;
            return job.send(client);
          },
        });
      } catch (error) {
        if (pools.length === 1 || isConnected || !gotNoAnswer(error) || !job.repeatable()) throw error;
        pools.shift()!.destroy();
      }
    }
  }

  destroy(): void {
    for (const pool of [...this.#pools.values()].flat()) pool.destroy();
  }

  #poolsFor({ origin, hostname, port: portText }: URL): Pool[] {
    const port = Number(portText || HTTPS_PORT);
    const ruleFor = (name: string): ResolveRule | undefined =>
      this.#rules.findLast((rule) => rule.hostname === name && rule.port === port);
    const options = (): ClientOptions => ({
      ...this.#optionsFor(origin),
      servername: withoutBrackets(hostname),
    });
    const hosts = (ruleFor(hostname) ?? ruleFor('*'))?.addresses ?? [hostname];
    return hosts.map((host) => new Pool(`https://${host}:${port}`, options, this.#responseTimeoutMs));
  }
}

function gotNoAnswer(error: unknown): boolean {
  return (error instanceof RingstackError && NO_ANSWER.includes(error.code)) || 'errno' in Object(error);
}
