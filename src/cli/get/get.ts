/** `ringstack get` */
import { isatty } from 'node:tty';
import { RingstackError } from '../../common/errors.ts';
import { selectProvider } from '../../crypto/providers.ts';
import { type IdentityFlags, readClientIdentity } from '../flags/identity.ts';
import { readFlagFile } from '../flags/files.ts';
import { connectionOptions, type NetworkFlags } from '../flags/network.ts';
import type { CurlFlags } from '../flags/curl.ts';
import { type Run, summarise } from '../report.ts';
import { bytesHeld, STANDARD_OUTPUT } from './output.ts';
import { requestsFrom } from './request.ts';
import { Round, type Settings } from './round.ts';
import { SessionStore } from './session-store.ts';

export interface GetFlags extends NetworkFlags, CurlFlags, IdentityFlags {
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

const STDOUT = 1;
const STDERR = 2;

export async function runGet(urls: readonly URL[], flags: GetFlags): Promise<void> {
  checkContinuation(urls, flags);
  const settings = await settingsFrom(flags);
  const requests = await requestsFrom(urls, flags);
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
      for (const request of requests) runs.push(await round.get(request));
      await round.commit();
    } catch (error) {
      if (interrupted) return;
      await round.flush();
      settings.sessions?.save();
      if (!flags.silent || flags.showError) throw error;
      process.exitCode = 1;
      return;
    } finally {
      round.close();
    }
  }
  settings.sessions?.save();
  if (flags.json) console.log(JSON.stringify(summarise(runs), null, 2));
}

function checkContinuation(urls: readonly URL[], flags: GetFlags): void {
  if (flags.continueAt === undefined) return;
  const refuse = (what: string): never => {
    throw new RingstackError('ERR_INVALID_OPTION', `--continue-at cannot be used with ${what}.`);
  };
  const toFile = (flags.output ?? STANDARD_OUTPUT) !== STANDARD_OUTPUT;
  if (flags.header?.some(([name]) => name === 'range')) refuse('a range header');
  if (toFile && (urls.length > 1 || flags.repeat > 1)) refuse('several downloads into one file');
  if (toFile && (flags.include || flags.head)) refuse('-i or -I, which would put a head inside the file');
}

async function settingsFrom(flags: GetFlags): Promise<Settings> {
  const { output, discard, cacert, json, connectTimeout, session, ...network } = flags;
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
  const showsProgress = !flags.silent && !flags.head && !bodyOnScreen && isatty(STDERR);
  return {
    client: {
      ...connectionOptions(network),
      ...readClientIdentity(flags),
      ca: readFlagFile('--cacert', cacert),
      handshakeTimeoutMs: connectTimeout,
    },
    sessions: session !== undefined || flags.earlyData ? new SessionStore(session) : undefined,
    // Loaded now, so that the first run's times leave it out.
    crypto: selectProvider(flags.crypto).name,
    resolve: flags.resolve ?? [],
    maxTimeMs: flags.maxTime || undefined,
    writesHeads: Boolean(flags.include || flags.head),
    writesErrors: Boolean(flags.include && !flags.fail),
    offset: flags.continueAt === '-' ? bytesHeld(outputPath) : (flags.continueAt ?? 0),
    appends: Boolean(flags.continueAt),
    outputPath,
    showProgress: showsProgress ? (await import('./progress.ts')).showProgress : undefined,
  };
}
