/** `ringstack get` */
import { isatty } from 'node:tty';
import { RingstackError, toError } from '../../common/errors.ts';
import type { Http3Client, OutgoingHeaders } from '../../http3/api.ts';
import type { ClientOptions } from '../../http3/client.ts';
import { Pool } from '../../http3/pool/pool.ts';
import { selectProvider } from '../../crypto/providers.ts';
import { type Download, download } from '../../http3/files/download.ts';
import { escapeRawBytes } from '../../http3/wire/fields.ts';
import { fileError } from '../../common/messages.ts';
import { readFlagFile } from '../flags/files.ts';
import { connectionOptions, type NetworkFlags } from '../flags/network.ts';
import { openOutput, type Output, STANDARD_OUTPUT } from './output.ts';
import type { Progress } from './progress.ts';
import { SessionStore } from './session-store.ts';
import { cpuTimeSince, type Run, summarise } from '../report.ts';

export interface GetFlags extends NetworkFlags {
  output?: string;
  discard?: boolean;
  cacert?: string;
  insecure?: boolean;
  header?: [name: string, value: string][];
  repeat: number;
  session?: string;
  earlyData?: boolean;
  json?: boolean;
  /** In milliseconds. */
  connectTimeout?: number;
}

interface Settings {
  readonly client: ClientOptions;
  readonly sessions: SessionStore | undefined;
  readonly crypto: Run['crypto'];
  readonly headers: OutgoingHeaders;
  readonly outputPath: string | undefined;
  readonly showProgress: ((progress: Progress) => () => void) | undefined;
}

const MAX_REDIRECTS = 20;
const ORIGIN_BOUND_HEADERS = ['authorization', 'proxy-authorization', 'cookie', 'host'];
const STDOUT = 1;
const STDERR = 2;

export async function runGet(urls: readonly URL[], flags: GetFlags): Promise<void> {
  const settings = await settingsFrom(flags);
  let round: Round | undefined;
  let interrupted = false;
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.once(signal, () => {
      interrupted = true;
      round?.close();
      // One turn sends the CONNECTION_CLOSE. Dying of the signal, unlike `exit`, waits for no blocked write.
      setImmediate(() => process.kill(process.pid, signal));
    });
  }

  const runs: Run[] = [];
  for (let count = 0; count < flags.repeat; count++) {
    round = new Round(settings);
    try {
      for (const url of urls) runs.push(await round.get(url));
      await round.commit();
    } catch (error) {
      if (interrupted) return;
      settings.sessions?.save();
      throw error;
    } finally {
      round.close();
    }
  }
  settings.sessions?.save();
  if (flags.json) console.log(JSON.stringify(summarise(runs), null, 2));
}

async function settingsFrom(flags: GetFlags): Promise<Settings> {
  const { output, discard, cacert, header = [], json, connectTimeout, session, ...network } = flags;
  if (flags.earlyData && session === undefined && flags.repeat === 1) {
    throw new RingstackError(
      'ERR_INVALID_OPTION',
      '--early-data needs a session. Give --session or --repeat.',
    );
  }
  if (json && output === STANDARD_OUTPUT) {
    throw new RingstackError('ERR_INVALID_OPTION', '--json needs standard output. Give -o a file.');
  }
  const outputPath = output ?? (discard || json ? undefined : STANDARD_OUTPUT);
  const bodyOnScreen = outputPath === STANDARD_OUTPUT && isatty(STDOUT);
  const headers = new Map<string, string[]>();
  for (const [name, value] of header) headers.set(name, [...(headers.get(name) ?? []), value]);
  return {
    client: {
      ...connectionOptions(network),
      ca: readFlagFile('--cacert', cacert),
      handshakeTimeoutMs: connectTimeout,
    },
    sessions: session !== undefined || flags.earlyData ? new SessionStore(session) : undefined,
    // Loaded now, so that the first run's times leave it out.
    crypto: selectProvider(flags.crypto).name,
    headers: { 'user-agent': 'ringstack', ...Object.fromEntries(headers) },
    outputPath,
    showProgress: isatty(STDERR) && !bodyOnScreen ? (await import('./progress.ts')).showProgress : undefined,
  };
}

/** One pass over the URLs: a connection for each origin, and one output. */
class Round {
  readonly #settings: Settings;
  readonly #output: Output | undefined;
  readonly #pools = new Map<string, Pool>();
  readonly #used = new WeakSet<Http3Client>();
  #hideProgress: (() => void) | undefined;

  constructor(settings: Settings) {
    this.#settings = settings;
    this.#output = settings.outputPath === undefined ? undefined : openOutput(settings.outputPath);
  }

  async get(url: URL): Promise<Run> {
    try {
      return await this.#follow(url);
    } catch (cause) {
      throw new Error(`${url.href}: ${toError(cause).message}`, { cause });
    } finally {
      this.#endProgress();
    }
  }

  async commit(): Promise<void> {
    try {
      await this.#output?.commit();
    } catch (error) {
      throw fileError(`write ${this.#output?.name}`, error);
    }
  }

  close(): void {
    this.#endProgress();
    this.#output?.abandon();
    for (const pool of this.#pools.values()) pool.destroy();
  }

  async #follow(first: URL): Promise<Run> {
    const cpuAtStart = process.cpuUsage();
    const startedAt = performance.now();
    let { headers } = this.#settings;
    let connectMs = 0;

    for (let url = first, redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const { client, waitedMs, status, location, bytes, firstByteAt } = await this.#download(url, headers);
      connectMs += waitedMs;
      if (location !== undefined) {
        url = redirectTarget(url, location);
        if (url.origin !== first.origin) headers = withoutCredentials(headers);
        continue;
      }

      const totalMs = performance.now() - startedAt;
      const { connection } = client;
      return {
        url: url.href,
        status,
        bytes,
        connectMs,
        firstByteMs: firstByteAt - startedAt,
        totalMs,
        goodputMbps: (bytes * 8) / 1000 / totalMs,
        ...cpuTimeSince(cpuAtStart),
        backend: connection.socket.backend,
        mode: connection.socket.mode,
        crypto: this.#settings.crypto,
        cipherSuite: connection.cipherSuite,
        resumed: connection.resumed,
        earlyData: connection.earlyData,
        socket: connection.socket.stats(),
        quic: connection.stats(),
      };
    }
    throw new RingstackError('ERR_HTTP3_REDIRECT', `more than ${MAX_REDIRECTS} redirects`);
  }

  /** `waitedMs` is the time until a new connection was ready for it, and 0 on one that was there. */
  #download(
    url: URL,
    headers: OutgoingHeaders,
  ): Promise<Download & { client: Http3Client; waitedMs: number }> {
    const options = (): ClientOptions => ({
      ...this.#settings.client,
      ...this.#settings.sessions?.optionsFor(url.origin),
    });
    const pool = this.#pools.get(url.origin) ?? new Pool(url.origin, options);
    this.#pools.set(url.origin, pool);
    const askedAt = performance.now();
    let hasBegun = false;
    const onBody = (progress: Download): void => {
      hasBegun = true;
      this.#hideProgress = this.#settings.showProgress?.(progress);
    };
    return pool.run({
      method: 'GET',
      repeatable: () => !hasBegun,
      send: async (client) => {
        const waitedMs = this.#used.has(client) ? 0 : performance.now() - askedAt;
        this.#used.add(client);
        return {
          ...(await download(client, url, { headers, output: this.#output, onBody })),
          client,
          waitedMs,
        };
      },
    });
  }

  #endProgress(): void {
    this.#hideProgress?.();
    this.#hideProgress = undefined;
  }
}

function redirectTarget(from: URL, location: string): URL {
  const url = URL.canParse(location, from.href) ? new URL(escapeRawBytes(location), from) : undefined;
  if (url?.protocol === 'https:') return url;
  throw new RingstackError('ERR_HTTP3_REDIRECT', `redirected to ${location}, which is not an https: URL`);
}

function withoutCredentials(headers: OutgoingHeaders): OutgoingHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !ORIGIN_BOUND_HEADERS.includes(name)));
}
