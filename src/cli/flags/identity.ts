/** The flags that name a certificate and its key, for `serve` and `get`. A secret is only ever in a file. */
import { isUtf8 } from 'node:buffer';
import { type Command, Option } from 'commander';
import type { IdentityOptions } from '../../tls/x509/identity.ts';
import { readFlagFile, refuse, repeated } from './arguments.ts';

export interface IdentityFlags {
  cert?: string[];
  key?: string[];
  pfx?: string[];
  passphraseFile?: string;
}

export function addIdentityFlags(command: Command, certificate: string): void {
  command
    .option('--cert <pem>', certificate, repeated(String))
    .option('--key <pem>', 'the private key, unless it is in the same file', repeated(String))
    .addOption(
      new Option('--pfx <file>', 'a PKCS#12 file, in place of --cert and --key')
        .argParser(repeated(String))
        .conflicts(['cert', 'key']),
    )
    .option('--passphrase-file <file>', 'its first line opens an encrypted key or --pfx');
}

/** One for each --cert or --pfx. */
export function readIdentities(
  { cert = [], key = [], pfx = [], passphraseFile }: IdentityFlags,
  read = readFlagFile,
): IdentityOptions[] {
  if (key.length > 0 && cert.length === 0) refuse('--key needs --cert.');
  if (key.length > 0 && key.length !== cert.length)
    refuse('give one --key for each --cert, in the same order.');
  if (passphraseFile !== undefined && cert.length + pfx.length === 0)
    refuse('--passphrase-file needs --cert or --pfx.');
  const passphrase =
    passphraseFile && passphraseIn(read('--passphrase-file', passphraseFile)!, passphraseFile);
  return [
    ...cert.map((path, at) => ({ cert: read('--cert', path), key: read('--key', key.at(at)), passphrase })),
    ...pfx.map((path) => ({ pfx: read('--pfx', path), passphrase })),
  ];
}

export function readClientIdentity(flags: IdentityFlags): IdentityOptions {
  const [identity, another] = readIdentities(flags);
  if (another) refuse('a client has one certificate. Give --cert or --pfx once.');
  return identity ?? {};
}

/**
 * The first line of a file, as OpenSSL reads it, however an editor or a shell saved it. Spaces are kept, since a
 * passphrase may end in one. No message shows any of the content.
 */
export function passphraseIn(bytes: Buffer, path: string): string {
  const text = decodeText(bytes) ?? refuse(`--passphrase-file ${path} is not UTF-8. Save it as that.`);
  // Ctrl-Z and NUL are what some tools end a text with.
  return text.replace(/^[\ufeff\r\n]+/, '').split(/[\r\n\cZ\0]/)[0];
}

/** Windows tools write UTF-16. Returns undefined for what is neither that nor UTF-8. */
export function decodeText(bytes: Buffer): string | undefined {
  const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0;
  const isUtf16 = bytes.length % 2 === 0 && (isBigEndian || bytes[0] === 0xff || bytes[1] === 0);
  if (!isUtf16) return isUtf8(bytes) ? new TextDecoder().decode(bytes) : undefined;
  return new TextDecoder(isBigEndian ? 'utf-16be' : 'utf-16le').decode(bytes);
}
