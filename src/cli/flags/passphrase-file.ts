/** Reads a passphrase: the first line of a file, as OpenSSL does, however an editor or a shell saved it. */
import { isUtf8 } from 'node:buffer';
import { RingstackError } from '../../common/errors.ts';

/** No message shows any of the content. Spaces are kept, since a passphrase may end in one. */
export function passphraseIn(bytes: Buffer, path: string): string {
  const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0;
  const isUtf16 = bytes.length % 2 === 0 && (isBigEndian || bytes[0] === 0xff || bytes[1] === 0);
  if (!isUtf16 && !isUtf8(bytes))
    throw new RingstackError(
      'ERR_INVALID_OPTION',
      `--passphrase-file ${path} is not UTF-8. Save it as that.`,
    );
  const text = isUtf16
    ? (isBigEndian ? Buffer.from(bytes).swap16() : bytes).toString('utf16le')
    : String(bytes);
  // Ctrl-Z and NUL are what some tools end a text with.
  return text.replace(/^[\ufeff\r\n]+/, '').split(/[\r\n\cZ\0]/)[0];
}
