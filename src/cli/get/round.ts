import { RingstackError, toError } from '../../common/errors.ts';
import { fileError } from '../../common/messages.ts';
import type { Http3Client } from '../../http3/api.ts';
import type { ClientOptions } from '../../http3/client.ts';
import { type Download, download, type DownloadOptions, statusError } from '../../http/files/download.ts';
import type { ResolveRule } from '../flags/curl.ts';
import { cpuTimeSince, type Run } from '../report.ts';
import { formatHead } from './head.ts';
import { Origins } from './origins.ts';
import { openOutput, type Output } from './output.ts';
import type { Progress } from './progress.ts';
import { headersOf, redirected, type Request } from './request.ts';
import { Resumption } from './resume.ts';
import type { SessionStore } from './session-store.ts';

export interface Settings {
  readonly client: ClientOptions;
  readonly sessions: SessionStore | undefined;
  readonly crypto: Run['crypto'];
  readonly resolve: readonly ResolveRule[];
  readonly maxTimeMs: number | undefined;
  readonly writesHeads: boolean;
  readonly writesErrors: boolean;
  /** The first byte to ask for. */
  readonly offset: number;
  readonly appends: boolean;
  readonly outputPath: string | undefined;
  readonly showProgress: ((progress: Progress) => () => void) | undefined;
}

const MAX_REDIRECTS = 20;

/** One pass over the URLs: a connection for each origin, and one output. */
export class Round {
  readonly #settings: Settings;
  readonly #output: Output | undefined;
  readonly #origins: Origins;
  readonly #used = new WeakSet<Http3Client>();
  #hideProgress: (() => void) | undefined;

  constructor(settings: Settings) {
    this.#settings = settings;
    const { outputPath, appends, client, sessions } = settings;
    this.#output = outputPath === undefined ? undefined : openOutput(outputPath, appends);
    const optionsFor = (origin: string): ClientOptions => ({ ...client, ...sessions?.optionsFor(origin) });
    this.#origins = new Origins(settings.resolve, optionsFor, settings.maxTimeMs);
  }

  async get(request: Request): Promise<Run> {
    const { maxTimeMs } = this.#settings;
    let timeout: Error | undefined;
    const giveUp = (): void => {
      timeout = new RingstackError('ERR_HTTP3_TIMEOUT', `not finished after ${maxTimeMs} ms (--max-time)`);
      this.#origins.destroy();
    };
    const timer = maxTimeMs === undefined ? undefined : setTimeout(giveUp, maxTimeMs);
    try {
      return await this.#follow(request);
    } catch (cause) {
      throw new Error(`${request.url.href}: ${toError(timeout ?? cause).message}`, { cause });
    } finally {
      clearTimeout(timer);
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

  /** After a failure, which is the one to report: writes what had arrived by then. */
  async flush(): Promise<void> {
    await this.#output?.writer.flush().catch(() => {});
  }

  close(): void {
    this.#endProgress();
    this.#output?.abandon();
    this.#origins.destroy();
  }

  async #follow(first: Request): Promise<Run> {
    const cpuAtStart = process.cpuUsage();
    const startedAt = performance.now();
    let connectMs = 0;

    for (let request = first, redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const { client, waitedMs, status, location, bytes, firstByteAt } = await this.#download(request);
      connectMs += waitedMs;
      if (location !== undefined) {
        request = redirected(request, status, location);
        continue;
      }

      const totalMs = performance.now() - startedAt;
      const { connection } = client;
      return {
        url: request.url.href,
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
  async #download(request: Request): Promise<Download & { client: Http3Client; waitedMs: number }> {
    const { offset, writesHeads, writesErrors, showProgress } = this.#settings;
    const { url, body, kind, method = kind } = request;
    if (body && !body.canSend()) {
      throw new RingstackError(
        'ERR_BODY_SPENT',
        `cannot send a pipe's bytes again, to ${url.href}. Upload a file`,
      );
    }
    const resumption = offset > 0 ? new Resumption(offset) : undefined;
    const askedAt = performance.now();
    let hasBegun = false;
    const options: DownloadOptions = {
      method,
      headers: { host: url.host, range: resumption && `bytes=${offset}-`, ...headersOf(request) },
      body,
      output: this.#output,
      onHead: (status, headers) => {
        hasBegun = true;
        const head = writesHeads && formatHead(status, headers);
        if (head) this.#output?.writer.write(head, 0, head.length);
      },
      wantsBody: resumption?.continues.bind(resumption) ?? (writesErrors ? () => true : undefined),
      onBody: (progress) => (this.#hideProgress = showProgress?.(progress)),
    };
    const result = await this.#origins.run(url, {
      method,
      repeatable: () => !hasBegun && (body?.canSend() ?? true),
      send: async (client) => {
        const waitedMs = this.#used.has(client) ? 0 : performance.now() - askedAt;
        this.#used.add(client);
        return { ...(await download(client, url, options)), client, waitedMs };
      },
    });
    if (resumption) resumption.checkWhole(method === 'HEAD' ? Infinity : result.bytes);
    else if (result.status >= 300 && result.location === undefined) throw statusError(result.status);
    return result;
  }

  #endProgress(): void {
    this.#hideProgress?.();
    this.#hideProgress = undefined;
  }
}
