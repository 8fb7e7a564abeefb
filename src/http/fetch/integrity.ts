/** Subresource Integrity. */
import { createHash } from 'node:crypto';
import { Http3Error } from '../../http3/errors.ts';

const STRONGEST_FIRST = ['sha512', 'sha384', 'sha256'];

/** Reads all of `body`, so that no byte is given out unchecked. Hashes of unknown kinds are skipped. */
export async function verified(
  body: ReadableStream<Uint8Array> | null,
  metadata: string,
): Promise<ReadableStream<Uint8Array>> {
  if (!body) throw new Http3Error('ERR_HTTP3_INTEGRITY', 'the response has no body to check for integrity');
  const entries = [...metadata.matchAll(/(?:^|\s)(sha\d+)-([^\s?]*)/gi)];
  const digestsBy = (name: string): string[] =>
    entries.filter((entry) => entry[1].toLowerCase() === name).map((entry) => entry[2]);
  const algorithm = STRONGEST_FIRST.find((name) => digestsBy(name).length > 0);
  if (!algorithm) return body;

  const hash = createHash(algorithm);
  const chunks: Uint8Array[] = [];
  for await (const chunk of body) {
    hash.update(chunk);
    chunks.push(chunk);
  }
  const actual = hash.digest('base64');
  if (!digestsBy(algorithm).map(urlSafe).includes(urlSafe(actual))) {
    throw new Http3Error('ERR_HTTP3_INTEGRITY', `integrity mismatch: the body is ${algorithm}-${actual}`);
  }
  return new ReadableStream({
    type: 'bytes',
    start(controller) {
      for (const chunk of chunks) controller.enqueue(chunk);
      controller.close();
    },
  });
}

function urlSafe(base64: string): string {
  return base64
    .replaceAll('+', '-')
    .replaceAll('/', '_')
    .replace(/={1,2}$/, '');
}
