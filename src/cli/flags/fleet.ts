/** The flags of a server that is one of several, and the command that tells a load balancer their key. */
import { isUtf8 } from 'node:buffer';
import { closeSync, openSync, readSync } from 'node:fs';
import type { Command } from 'commander';
import { toHex } from '../../common/bytes.ts';
import { fileError } from '../../common/messages.ts';
import { MAX_SECRETS, MIN_SECRET_LENGTH, type Secret } from '../../crypto/keyring.ts';
import { balancerKey, MAX_CONFIG, MAX_SERVER_ID, type ServerIdOptions } from '../../quic/fleet/server-id.ts';
import { integer, refuse, repeated } from './arguments.ts';

const MAX_FILE_LENGTH = 64 * 1024;
const MIN_WRAP_WIDTH = 60;
const REMEDY = 'Make one with `openssl rand -hex 32`.';

export interface FleetFlags extends ServerIdOptions {
  secretFile?: string[];
}

export function addFleetFlags(command: Command): void {
  command
    .option(
      '--secret-file <file>',
      '32 or more random bytes, shared with other servers; give a second one during a change',
      repeated(String),
    )
    .option('--server-id <n>', 'name this server in its connection IDs (QUIC-LB)', integer(0, MAX_SERVER_ID))
    .option('--encrypt-server-id', 'encrypt that name, with the key that `ringstack balancer-key` prints')
    .option('--server-id-config <n>', "QUIC-LB's config ID (default: 0)", integer(0, MAX_CONFIG));
}

export function addBalancerKeyCommand(program: Command): void {
  program
    .command('balancer-key')
    .description('print the key that a load balancer needs for --encrypt-server-id')
    .argument('<secret-file>', "the servers' --secret-file")
    .action((path: string) => console.log(toHex(balancerKey(readSecretFile(path, path)))));
}

/** Checks that the flags go together, and reads their secrets. */
export function secretFrom(flags: FleetFlags): Secret | undefined {
  const { secretFile, serverId, encryptServerId, serverIdConfig } = flags;
  if (encryptServerId && (serverId === undefined || !secretFile))
    refuse('--encrypt-server-id needs --server-id and --secret-file.');
  if (serverIdConfig !== undefined && serverId === undefined) refuse('--server-id-config needs --server-id.');
  if (secretFile && secretFile.length > MAX_SECRETS) refuse('--secret-file can be given twice at most.');
  return secretFile?.map((path) => readSecretFile(path));
}

/** Reads raw bytes, or hex or base64 however an editor or a shell saved it. No message shows any of the content. */
export function readSecretFile(path: string, name = `--secret-file ${path}`): Buffer {
  const bytes = readStart(path, name);
  if (bytes.length > MAX_FILE_LENGTH) refuse(`${name} is over 64 KiB, too long for a secret. ${REMEDY}`);

  const words = textOf(bytes)?.trim().split(/\s+/);
  if (words && words.filter((word) => (decode(word)?.length ?? 0) >= MIN_SECRET_LENGTH).length > 1)
    refuse(`${name} seems to hold several secrets. Give each its own file, and write it on one line.`);
  const secret = words ? decode(joinWrapped(words)) : bytes;
  if (!secret) return refuse(`${name} is text, but neither hex nor base64 alone. ${REMEDY}`);
  if (secret.length >= MIN_SECRET_LENGTH) return secret;
  const size = `${secret.length} bytes${words && secret.length ? ' once decoded' : ''}`;
  return refuse(`${name} is too short: it holds ${size}, and a secret needs ${MIN_SECRET_LENGTH}. ${REMEDY}`);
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
