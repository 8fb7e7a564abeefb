/** The generated download, the other way round. */
import {
  type ClientStream,
  generatedBytes,
  type Http3Client,
  type ServerStream,
} from '../../src/http/index.ts';
import { request } from './request.ts';

/** About what the generated download writes at a time. */
const CHUNK_LENGTH = 256 << 10;
const COUNT_FIELD = 'bytes-received';

export function countUpload(stream: ServerStream): void {
  let bytes = 0;
  stream.onData = (_, start, end) => void (bytes += end - start);
  stream.onEnd = () => stream.respond(204, { [COUNT_FIELD]: bytes });
}

/** Resolves to the server's count of the bytes. */
export async function upload(client: Http3Client, url: URL, size: number): Promise<number> {
  const chunk = generatedBytes(0, CHUNK_LENGTH);
  let left = size;
  const send = (stream: ClientStream): void => {
    stream.onDrain = () => {
      for (let hasRoom = true; hasRoom && left > 0; left -= CHUNK_LENGTH) {
        hasRoom = stream.write(left < CHUNK_LENGTH ? chunk.subarray(0, left) : chunk);
      }
      if (left <= 0) stream.end();
    };
    stream.onDrain();
  };
  const head = { method: 'PUT', path: url.pathname, headers: { 'content-length': size } };
  return Number((await request(client, head, send)).headers[COUNT_FIELD]);
}
