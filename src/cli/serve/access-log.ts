/** `serve --access-log`: a line for each request, in the Combined Log Format. */
import { appendFileSync, openSync } from 'node:fs';
import { fileError, warn } from '../../common/messages.ts';
import type { AccessEntry } from '../../http3/api.ts';

const VERSIONS = { h3: 'HTTP/3.0', h2: 'HTTP/2.0', 'http/1.1': 'HTTP/1.1' };
/** As nginx logs a client that left before it was answered. */
const UNANSWERED = 499;
/** Keeps a line within what a pipe takes in one piece, so that several writers cannot mix theirs. */
const MAX_FIELD_LENGTH = 1200;

export function accessLog(target: string | true): (entry: AccessEntry) => void {
  const write = target === true || target === '-' ? standardOutput() : appender(target);
  return (entry) => write(accessLine(entry, new Date()));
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

function standardOutput(): (line: string) => void {
  let isBroken = false;
  process.stdout.on('error', (error) => {
    if (!isBroken) warn(fileError('write the access log', error).message);
    isBroken = true;
  });
  return (line) => isBroken || process.stdout.write(line);
}

/** A full disk costs lines and one warning, not the server. */
function appender(path: string): (line: string) => void {
  let fd: number;
  let isFailing = false;
  try {
    fd = openSync(path, 'a', 0o640);
  } catch (error) {
    throw fileError(`open --access-log ${path}`, error);
  }
  return (line) => {
    try {
      appendFileSync(fd, line);
      isFailing = false;
    } catch (error) {
      if (!isFailing) warn(fileError(`write --access-log ${path}`, error).message);
      isFailing = true;
    }
  };
}
