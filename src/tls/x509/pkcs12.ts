/**
 * PKCS#12 (RFC 7292). Node's OpenSSL checks the file and does all the decrypting, but has no call that gives
 * its contents back. So the chain is read from a server's first flight, and the key's bag is found here.
 */
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContext } from 'node:tls';
import { concat, toHex } from '../../common/bytes.ts';
import { RingstackError, toError } from '../../common/errors.ts';
import { requireNode } from '../../common/runtime.ts';
import { MessageType } from '../messages.ts';
import { invalidOption } from '../session.ts';
import { Reader } from '../wire.ts';
import { contentsOf, elements, encode, insideFirst, OCTET_STRING, SEQUENCE } from './der.ts';
import { MemoryTls, tls12At } from './memory-tls.ts';
import { passphraseProblem } from './pem.ts';

const DATA = '2a864886f70d010701';
/** keyBag and pkcs8ShroudedKeyBag. */
const KEY_BAGS = ['2a864886f70d010c0a0101', '2a864886f70d010c0a0102'];
const RECORD_TYPE_AND_VERSION = 3;

function unreadable(problem: string, cause?: unknown): RingstackError {
  const remedy = 'Convert it with `openssl pkcs12 -legacy -nodes -in FILE -out FILE.pem`, or export it again';
  return new RingstackError('ERR_TLS_INVALID_PFX', `pfx ${problem}. ${remedy}.`, { cause });
}

export function readPkcs12(
  pfx: unknown,
  passphrase: string | undefined,
): { certificates: X509Certificate[]; key: KeyObject } {
  if (!(pfx instanceof Uint8Array))
    throw invalidOption('pfx must be the contents of a PKCS#12 file, as bytes.');
  requireNode('pfx', 'Give `cert` and `key`');
  const context = open(pfx, passphrase);
  try {
    const certificates = chainOf(context);
    const key = keysIn(pfx)
      .map((der) =>
        createPrivateKey({ key: der, format: 'der', type: 'pkcs8', passphrase: passphrase ?? '' }),
      )
      .find((one) => certificates[0].checkPrivateKey(one));
    if (key) return { certificates, key };
  } catch (cause) {
    throw unreadable('has a key of a kind or in a form that is not read', cause);
  }
  throw unreadable('has its key in a place that is not read');
}

function open(pfx: Uint8Array, passphrase: string | undefined): SecureContext {
  try {
    // The key's strength is judged later, as for any other.
    return createSecureContext({ ...tls12At(0), ca: [], pfx: Buffer.from(pfx), passphrase });
  } catch (cause) {
    const { message } = toError(cause);
    if (/unsupported/i.test(message)) throw unreadable('uses a cipher that Node lacks, such as RC2', cause);
    if (!/mac verify/i.test(message))
      throw unreadable('is damaged, or not a PKCS#12 file with a key and its certificate', cause);
    throw new RingstackError(
      'ERR_TLS_KEY_PASSPHRASE',
      `pfx is encrypted, and ${passphraseProblem(passphrase)}.`,
      { cause },
    );
  }
}

function chainOf(context: SecureContext): X509Certificate[] {
  const { socket, sent } = new MemoryTls(context, true);
  const records = new Reader(concat(sent), 'a record');
  socket.destroy();
  const fragments: Uint8Array[] = [];
  while (!records.done) {
    records.bytes(RECORD_TYPE_AND_VERSION);
    fragments.push(records.vector(2));
  }
  const messages = new Reader(concat(fragments), 'a flight');
  while (messages.uint(1) !== MessageType.Certificate) messages.vector(3);
  return new Reader(messages.vector(3), 'a chain').list(3, (chain) => new X509Certificate(chain.vector(3)));
}

/** A ContentInfo or a SafeBag: an object identifier, and a tagged value. */
function typed(contents: Uint8Array): { type: string; value: Uint8Array } {
  const [type, value] = elements(contents);
  return { type: toHex(contentsOf(type)), value: contentsOf(value) };
}

/** The SEQUENCE OF these in an OCTET STRING, which BER may cut in pieces. */
function listIn(value: Uint8Array): ReturnType<typeof typed>[] {
  const contents = insideFirst(value);
  const octets = value[0] === OCTET_STRING ? contents : concat(elements(contents).map(contentsOf));
  return elements(insideFirst(octets)).map((item) => typed(item.contents));
}

/** Each as PKCS#8, still encrypted. RFC 7292 §4.1, §4.2. */
export function keysIn(pfx: Uint8Array): Buffer[] {
  const [, authSafe] = elements(insideFirst(pfx));
  return listIn(typed(contentsOf(authSafe)).value)
    .filter(({ type }) => type === DATA)
    .flatMap(({ value }) => listIn(value))
    .filter(({ type }) => KEY_BAGS.includes(type))
    .map(({ value }) => Buffer.from(encode(SEQUENCE, insideFirst(value))));
}
