/** `ringstack get`: its settings, its rounds, and the file that `--session` keeps TLS sessions in. */
import { randomUUID } from 'node:crypto';
import { existsSync, realpathSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { isatty } from 'node:tty';
import { environment } from '../../common/runtime.ts';
import { fileError, warn } from '../../common/messages.ts';
import { selectProvider } from '../../crypto/providers.ts';
import { readFlagFile, refuse } from '../flags/arguments.ts';
import { readClientIdentity } from '../flags/identity.ts';
import { connectionOptions } from '../flags/network.ts';
import { type Run, summarise } from '../report.ts';
import type { GetFlags } from './flags.ts';
import { fileNamedBy, openOutput, STANDARD_OUTPUT } from './output.ts';
import { requestsFrom } from './request.ts';
import { Round, type Settings } from './round.ts';

const STDOUT = 1;
const STDERR = 2;
const SESSION_FILE_VERSION = 1;

export async function runGet(urls: readonly URL[], flags: GetFlags): Promise<void> {
  const paths = outputPaths(urls, flags);
  checkFlags(flags, paths);
  checkFilesDiffer(flags, paths);
  const settings = await settingsFrom(flags, paths);
  // A file that cannot be written is better reported before the download.
  saveSessions(settings);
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
  // The library only warns when it cannot write a capture, a qlog or a key log. Here they are part of the result.
  process.on('warning', ({ message }) => message.startsWith('cannot write') && (process.exitCode = 1));

  const runs: Run[] = [];
  for (let count = 0; count < flags.repeat; count++) {
    round = new Round(settings);
    try {
      runs.push(...(await round.run(requests, paths)));
    } catch (error) {
      if (interrupted) return;
      await round.flush();
      saveSessions(settings);
      if (!flags.silent || flags.showError) throw error;
      process.exitCode = 1;
      return;
    } finally {
      round.close();
    }
  }
  saveSessions(settings);
  if (!flags.json) return;
  const report = openOutput(STANDARD_OUTPUT);
  report.write(Buffer.from(`${JSON.stringify(summarise(runs), null, 2)}\n`));
  await report.commit();
}

/** A single `-o` takes all the bodies. Several pair up with the URLs, as in curl. Undefined discards a body. */
function outputPaths(urls: readonly URL[], { output = [], discard, json }: GetFlags): (string | undefined)[] {
  if (output.length > urls.length)
    warn(`no URL is left for -o ${output[urls.length]}, so it is not written.`);
  const otherwise = discard || json ? undefined : STANDARD_OUTPUT;
  return urls.map((_, at) => output[output.length === 1 ? 0 : at] ?? otherwise);
}

function checkFlags(flags: GetFlags, paths: readonly (string | undefined)[]): void {
  if (flags.earlyData && flags.session === undefined && flags.repeat === 1) {
    refuse('--early-data needs a session. Give --session or --repeat.');
  }
  if (flags.json && paths.includes(STANDARD_OUTPUT)) refuse('--json needs standard output. Give -o a file.');
  if (flags.continueAt === undefined) return;

  const conflict = (what: string): never => refuse(`--continue-at cannot be used with ${what}.`);
  const files = paths.filter((path) => path !== undefined && path !== STANDARD_OUTPUT);
  if (flags.header?.some(([name]) => name === 'range')) conflict('a range header');
  if (files.length === 0) return;
  if (new Set(files).size < files.length || flags.repeat > 1) conflict('several downloads into one file');
  if (flags.include || flags.head) conflict('-i or -I, which would put a head inside the file');
}

/** Two writers of one file would destroy each other's work. Bodies with the same `-o` have one writer. */
function checkFilesDiffer({ session, pcap }: GetFlags, paths: readonly (string | undefined)[]): void {
  const writers = [
    ...[...new Set(paths)].filter((path) => path !== STANDARD_OUTPUT).map((path) => ['-o', path] as const),
    ...Object.entries({ '--session': session, '--pcap': pcap, SSLKEYLOGFILE: environment('SSLKEYLOGFILE') }),
  ];
  const taken = new Map<string, string>();
  for (const [flag, path] of writers) {
    const file = path && fileNamedBy(path);
    if (!file) continue;
    if (taken.has(file)) refuse(`${taken.get(file)} and ${flag} ${path} are one file. Give each its own.`);
    taken.set(file, `${flag} ${path}`);
  }
}

async function settingsFrom(flags: GetFlags, paths: readonly (string | undefined)[]): Promise<Settings> {
  const { cacert, connectTimeout, session, ...network } = flags;
  const bodyOnScreen = paths.includes(STANDARD_OUTPUT) && isatty(STDOUT);
  const showsProgress = !flags.silent && !flags.head && !bodyOnScreen && isatty(STDERR);
  return {
    flags,
    client: {
      ...(await connectionOptions(network)),
      ...readClientIdentity(flags),
      ca: readFlagFile('--cacert', cacert),
      handshakeTimeoutMs: connectTimeout,
    },
    sessions: session !== undefined || flags.earlyData ? new Map(readSessions(session)) : undefined,
    // Loaded now, so that the first run's times leave it out.
    crypto: selectProvider(flags.crypto).name,
    showProgress: showsProgress ? (await import('./progress.ts')).showProgress : undefined,
  };
}

/** Any other kind of file is refused, since it would be replaced. */
function readSessions(path: string | undefined): [string, Uint8Array][] {
  if (path === undefined || !existsSync(path)) return [];
  const notOurs = (why: string): never =>
    refuse(`--session ${path} is not a session file: ${why}. Name a new file.`);
  if (!statSync(path).isFile()) notOurs('it is not a regular file');
  const text = new TextDecoder().decode(readFlagFile('--session', path));
  if (text.trim() === '') return [];
  let file: { version?: unknown; sessions?: object } | null = null;
  try {
    file = JSON.parse(text) as object;
  } catch {
    notOurs('it is not JSON in UTF-8');
  }
  if (file?.version !== SESSION_FILE_VERSION) return notOurs(`it has no "version": ${SESSION_FILE_VERSION}`);
  if (file.sessions?.constructor !== Object) return notOurs('it has no "sessions" object');
  return Object.entries(file.sessions).map(([origin, saved]) =>
    typeof saved === 'string' ? [origin, Buffer.from(saved, 'base64')] : notOurs(`${origin} has no session`),
  );
}

function saveSessions({ flags: { session: path }, sessions = new Map() }: Settings): void {
  if (path === undefined) return;
  const entries = [...sessions].map(
    ([origin, saved]) => [origin, Buffer.from(saved).toString('base64')] as const,
  );
  const text = JSON.stringify({ version: SESSION_FILE_VERSION, sessions: Object.fromEntries(entries) });
  const target = existsSync(path) ? realpathSync(path) : path;
  const temporary = `${target}.${randomUUID()}`;
  try {
    writeFileSync(temporary, `${text}\n`, { mode: 0o600, flag: 'wx' });
    renameSync(temporary, target);
  } catch (error) {
    if (existsSync(temporary)) rmSync(temporary);
    throw fileError(`write --session ${path}`, error);
  }
}
