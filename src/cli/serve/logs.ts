/** What `serve` prints, and its access log. A reader that stalls costs lines, and never holds the server up. */
import { fstatSync, openSync, statSync, writeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { format } from 'node:util';
import { addressOf } from '../../../shim/ffi.ts';
import { check, libc, MSG_DONTWAIT } from '../../../shim/libc.ts';
import { APPEND_NONBLOCKING, type LogTarget, LogWriter } from '../../common/log-writer.ts';
import { fileError, warn } from '../../common/messages.ts';
import type { AccessEntry } from '../../http3/api.ts';

const VERSIONS = { h3: 'HTTP/3.0', h2: 'HTTP/2.0', 'http/1.1': 'HTTP/1.1' };
/** As nginx logs a client that left before it was answered. */
const UNANSWERED = 499;
/** Keeps a line within what a pipe takes in one piece, so that several writers cannot mix theirs. */
const MAX_FIELD_LENGTH = 1200;

/** Node's own console queues without limit on a pipe, and blocks on a terminal. Returns standard output. */
export function takeOverConsole(hasWorkers: boolean): LogWriter {
  const stdout = new LogWriter({
    name: 'standard output',
    write: writerOf(process.stdout, hasWorkers),
    warn,
  });
  const stderr = new LogWriter({ name: 'standard error', write: writerOf(process.stderr, hasWorkers), warn });
  console.log = (...values) => stdout.write(Buffer.from(`${format(...values)}\n`));
  console.error = (...values) => stderr.write(Buffer.from(`${format(...values)}\n`));
  return stdout;
}

/** Node has made a pipe or a socket non-blocking, but each process that starts or ends with it undoes that for all. */
function writerOf({ fd }: { fd: number }, hasWorkers: boolean): LogTarget['write'] {
  try {
    const stats = fstatSync(fd);
    if (stats.isFIFO() || isatty(fd)) fd = openSync(`/proc/self/fd/${fd}`, APPEND_NONBLOCKING);
    if (stats.isSocket() && hasWorkers) {
      const { sendto } = libc();
      return (bytes) => check(sendto(fd, addressOf(bytes), bytes.length, MSG_DONTWAIT, 0, 0), 'send');
    }
  } catch {
    // This is not Linux, or the pipe is another user's.
  }
  return (bytes) => writeSync(fd, bytes);
}

/** A line for each request, in the Combined Log Format. */
export function accessLog(target: string | true, stdout: LogWriter): (entry: AccessEntry) => void {
  const log = target === true || target === '-' ? stdout : openLog(target);
  return (entry) => log.write(Buffer.from(accessLine(entry, new Date())));
}

function openLog(path: string): LogWriter {
  const open = (): number => openSync(path, APPEND_NONBLOCKING, 0o640);
  try {
    // A named pipe cannot be opened until it has a reader.
    let fd = statSync(path, { throwIfNoEntry: false })?.isFIFO() ? undefined : open();
    return new LogWriter({
      name: `--access-log ${path}`,
      write: (bytes) => writeSync((fd ??= open()), bytes),
      warn,
    });
  } catch (error) {
    throw fileError(`open --access-log ${path}`, error);
  }
}

export function accessLine(
  { remote, protocol, method, path, headers, status, bytes }: AccessEntry,
  time: Date,
): string {
  const [, day, month, year, clock] = time.toUTCString().split(' ');
  const request = path ? `${escaped(method, 32)} ${escaped(path)} ${VERSIONS[protocol]}` : '-';
  const client = `"${escaped(headers.referer)}" "${escaped(headers['user-agent'])}"`;
  return `${remote.address || '-'} - - [${day}/${month}/${year}:${clock} +0000] "${request}" ${status || UNANSWERED} ${bytes} ${client}\n`;
}

/** Leaves printable ASCII, less the quote and the backslash, so that no text ends its field or its line. */
function escaped(text = '-', maxLength = MAX_FIELD_LENGTH): string {
  const hex = (byte: string): string => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`;
  const safe = text.slice(0, maxLength + 1).replace(/[^ !#-[\]-~]/g, hex);
  return safe.length > maxLength ? `${safe.slice(0, maxLength).replace(/\\[^\\]{0,2}$/, '')}...` : safe;
}
