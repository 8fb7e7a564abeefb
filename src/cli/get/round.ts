/** One pass of `get` over its URLs, with connections and outputs of its own. */
import { RingstackError, toError } from '../../common/errors.ts';
import { warn } from '../../common/messages.ts';
import { redirected } from '../../http/fetch/redirect.ts';
import { Pool, resuming } from '../../http/pool/pool.ts';
import type { Client } from '../../http/pool/pooled-connection.ts';
import { type ClientOptions, portOf } from '../../http3/client.ts';
import { withoutBrackets } from '../../quic/endpoint/resolve.ts';
import type { QuicTransport, Run, TcpTransport } from '../report.ts';
import { Download, VERSIONS } from './download.ts';
import type { GetFlags } from './flags.ts';
import { bytesHeld, openOutput, type Output } from './output.ts';
import type { showProgress } from './progress.ts';
import type { Request } from './request.ts';

const NO_ANSWER = ['ERR_QUIC_UNREACHABLE', 'ERR_QUIC_HANDSHAKE_TIMEOUT', 'ENETUNREACH', 'EAFNOSUPPORT'];

export interface Settings {
  readonly flags: GetFlags;
  readonly client: ClientOptions;
  /** By origin. Without it, no session is resumed. */
  readonly sessions: Map<string, Uint8Array> | undefined;
  readonly crypto: QuicTransport['crypto'];
  readonly showProgress: typeof showProgress | undefined;
}

export class Round {
  readonly #settings: Settings;
  readonly #outputs = new Map<string | undefined, Output>();
  /** For each origin, a pool for each of its addresses that has not failed. */
  readonly #pools = new Map<string, Pool[]>();
  readonly #used = new WeakSet<Client>();
  #hideProgress: (() => void) | undefined;

  constructor(settings: Settings) {
    this.#settings = settings;
  }

  /** `paths` has each request's output. A file is committed once the last of its requests is done. */
  async run(requests: readonly Request[], paths: readonly (string | undefined)[]): Promise<Run[]> {
    const { continueAt = 0 } = this.#settings.flags;
    const runs: Run[] = [];
    for (const [at, request] of requests.entries()) {
      const path = paths[at];
      const offset = continueAt === '-' ? bytesHeld(path) : continueAt;
      let output = this.#outputs.get(path);
      if (path !== undefined && !output)
        this.#outputs.set(path, (output = openOutput(path, continueAt !== 0)));
      runs.push(await this.#get(request, output, offset));
      if (paths.includes(path, at + 1)) continue;
      await output?.commit();
      this.#outputs.delete(path);
    }
    return runs;
  }

  /** After a failure: writes what had arrived by then. */
  async flush(): Promise<void> {
    for (const output of this.#outputs.values()) await output.flush();
  }

  close(): void {
    this.#endProgress();
    for (const output of this.#outputs.values()) output.abandon();
    this.#disconnect();
  }

  async #get(request: Request, output: Output | undefined, offset: number): Promise<Run> {
    const { maxTime, silent } = this.#settings.flags;
    let timeout: Error | undefined;
    const giveUp = (): void => {
      timeout = new Error(`not finished after ${maxTime} ms (--max-time)`);
      this.#disconnect();
    };
    const timer = maxTime ? setTimeout(giveUp, maxTime) : undefined;
    try {
      const run = await this.#follow(request, output, offset);
      this.#endProgress();
      if (run.protocol !== 'h3' && !silent) warn(`${run.url} came over TCP, by ${VERSIONS[run.protocol]}.`);
      return run;
    } catch (cause) {
      throw new Error(`${request.url.href}: ${toError(timeout ?? cause).message}`, { cause });
    } finally {
      clearTimeout(timer);
      this.#endProgress();
    }
  }

  async #follow(request: Request, output: Output | undefined, offset: number): Promise<Run> {
    const { flags, crypto, showProgress } = this.#settings;
    const cpuAtStart = process.cpuUsage();
    const startedAt = performance.now();
    let connectMs = 0;

    for (let followed = 0; ; followed++) {
      const askedAt = performance.now();
      const download = new Download(request, flags, output, offset);
      download.onBody = () => (this.#hideProgress = showProgress?.(download));
      const client = await this.#send(request.url, download);
      const { status, location, bytes, sentAt, firstByteAt } = download;
      if (!this.#used.has(client)) connectMs += sentAt - askedAt;
      this.#used.add(client);
      if (location !== undefined) {
        // As in curl, a content-type that the user gave stays.
        request = redirected(request, { status, location, followed }, ['content-length']);
        continue;
      }

      const totalMs = performance.now() - startedAt;
      const cpu = process.cpuUsage(cpuAtStart);
      return {
        url: request.url.href,
        status,
        bytes,
        connectMs,
        firstByteMs: firstByteAt - startedAt,
        totalMs,
        goodputMbps: (bytes * 8) / 1000 / totalMs,
        cpuUserMs: cpu.user / 1000,
        cpuSystemMs: cpu.system / 1000,
        ...transportOf(client, crypto),
      };
    }
  }

  /** Moves on to the next address of `--resolve` if one does not answer. */
  async #send(url: URL, download: Download): Promise<Client> {
    const pools = this.#pools.get(url.origin) ?? this.#poolsFor(url);
    this.#pools.set(url.origin, pools);
    for (;;) {
      try {
        await pools[0].run(download);
        return download.client!;
      } catch (error) {
        const wasConnected = download.client?.connection.handshakeComplete;
        if (pools.length === 1 || wasConnected || !gotNoAnswer(error) || !download.repeatable()) throw error;
        pools.shift()!.destroy();
      }
    }
  }

  #poolsFor(url: URL): Pool[] {
    const { origin, hostname } = url;
    const { flags, client, sessions } = this.#settings;
    const port = portOf(url);
    const addressesOf = (name: string): readonly string[] | undefined =>
      flags.resolve?.findLast((rule) => rule.hostname === name && rule.port === port)?.addresses;
    const options = { ...client, servername: withoutBrackets(hostname) };
    const nextOptions = sessions ? resuming(sessions, origin, options) : () => options;
    const hosts = addressesOf(hostname) ?? addressesOf('*') ?? [hostname];
    return hosts.map(
      (host) =>
        new Pool(`https://${host}:${port}`, nextOptions, {
          responseTimeoutMs: flags.maxTime || undefined,
          routeKey: flags.fallback ? `${origin} ${host}` : undefined,
        }),
    );
  }

  #disconnect(): void {
    for (const pool of [...this.#pools.values()].flat()) pool.destroy();
  }

  #endProgress(): void {
    this.#hideProgress?.();
    this.#hideProgress = undefined;
  }
}

function transportOf(client: Client, crypto: Settings['crypto']): QuicTransport | TcpTransport {
  if (client.protocol !== 'h3')
    return { protocol: client.protocol, cipherSuite: client.cipherSuite, resumed: false, earlyData: 'none' };
  const { connection } = client;
  return {
    protocol: 'h3',
    quicVersion: connection.quicVersion,
    backend: connection.socket.backend,
    mode: connection.socket.mode,
    crypto,
    cipherSuite: connection.cipherSuite,
    resumed: connection.resumed,
    earlyData: connection.earlyData,
    socket: connection.socket.stats(),
    quic: connection.stats(),
  };
}

function gotNoAnswer(error: unknown): boolean {
  return (error instanceof RingstackError && NO_ANSWER.includes(error.code)) || 'errno' in Object(error);
}
