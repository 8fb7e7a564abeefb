/** Reads a secret: raw bytes, or hex or base64 however an editor or a shell saved it. */
import { isUtf8 } from 'node:buffer';
import { closeSync, openSync, readSync } from 'node:fs';
import { RingstackError } from '../../common/errors.ts';
import { fileError } from '../../common/messages.ts';
import { MIN_SECRET_LENGTH } from '../../crypto/keyring.ts';

const MAX_FILE_LENGTH = 64 * 1024;
const MIN_WRAP_WIDTH = 60;
const REMEDY = 'Make one with `openssl rand -hex 32`.';

/** No message shows any of the content. */
export function readSecretFile(path: string, name = `--secret-file ${path}`): Buffer {
  const refuse = (problem: string): never => {
    throw new RingstackError('ERR_INVALID_OPTION', `${name} ${problem}`);
  };
  const bytes = readStart(path, name);
  if (bytes.length > MAX_FILE_LENGTH) refuse(`is over 64 KiB, too long for a secret. ${REMEDY}`);

  const words = textOf(bytes)?.trim().split(/\s+/);
  if (words && words.filter((word) => (decode(word)?.length ?? 0) >= MIN_SECRET_LENGTH).length > 1)
    refuse('seems to hold several secrets. Give each its own file, and write it on one line.');
  const secret = words ? decode(joinWrapped(words)) : bytes;
  if (!secret) return refuse(`is text, but neither hex nor base64 alone. ${REMEDY}`);
  if (secret.length >= MIN_SECRET_LENGTH) return secret;
  const size = `${secret.length} bytes${words && secret.length ? ' once decoded' : ''}`;
  return refuse(`is too short: it holds ${size}, and a secret needs ${MIN_SECRET_LENGTH}. ${REMEDY}`);
}

/** Bounded, because the file may be a pipe, or /dev/urandom. */
function readStart(path: string, name: string): Buffer {
  const bytes = Buffer.alloc(MAX_FILE_LENGTH + 1);
  let length = 0;
  let fd: number | undefined;
  try {
    fd = openSync(path, 'r');
    for (let count = 1; count > 0; length += count)
      count = readSync(fd, bytes, length, bytes.length - length, null);
    return Buffer.from(bytes.subarray(0, length));
  } catch (error) {
    throw fileError(`read ${name}`, error);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** Random bytes pass for text less than once in 10^10 files. */
function textOf(bytes: Buffer): string | undefined {
  const isPrintable = (text: string): boolean => !/[^\P{Cc}\s]/u.test(text);
  // Ctrl-Z and NUL are what some tools end a text with.
  const trim = (text: string): string => text.replace(/(?<=.)[\cZ\0]$/s, '');
  const utf8 = trim(bytes.toString());
  if (isUtf8(bytes) && isPrintable(utf8)) return utf8;
  if (bytes.length % 2) return undefined;
  return [bytes, Buffer.from(bytes).swap16()]
    .map((littleEndian) => trim(littleEndian.toString('utf16le')))
    .find((text) => /^[\s!-~]+$/.test(text));
}

/** Tools wrap at a fixed width. Other words stay apart, and so fail to decode. */
function joinWrapped(words: string[]): string {
  const width = words[0].length;
  const isWrapped = words.every(
    ({ length }, at) => length === width || (length < width && at === words.length - 1),
  );
  return words.join(isWrapped && width >= MIN_WRAP_WIDTH ? '' : ' ');
}

function decode(text: string): Buffer | undefined {
  const hex = /^(?:0x)?([\da-f]*)$/i.exec(text)?.[1];
  if (hex !== undefined) return hex.length % 2 ? undefined : Buffer.from(hex, 'hex');
  return /^[\w+/-]+={0,2}$/.test(text) ? Buffer.from(text, 'base64') : undefined;
}
