import type { FileHandle } from 'node:fs/promises';
import { BufferPool } from '../../common/buffer-pool.ts';
import type { ServerStream } from '../../http3/api.ts';
import { ignore } from '../../common/runtime.ts';
import type { ByteRange } from './representation.ts';

/** Each read costs two thread switches, so a reader that has shown an appetite gets large ones. */
const smallBuffers = new BufferPool(128 << 10, 32);
const largeBuffers = new BufferPool(1 << 20, 32);
const LARGE_READS_AFTER = 4 << 20;

/** Writes the range and ends the stream, reading one buffer ahead of the peer. */
export async function sendFile(
  stream: ServerStream,
  file: FileHandle,
  { start, end }: ByteRange,
): Promise<void> {
  let hasRoom = true;
  let wake = ignore;
  stream.onDrain = stream.onClose = () => {
    hasRoom = true;
    wake();
  };

  for (let at = start; at < end && !stream.closed;) {
    const pool = at - start < LARGE_READS_AFTER ? smallBuffers : largeBuffers;
    const buffer = pool.take();
    const { bytesRead } = await file.read(buffer, 0, Math.min(buffer.length, end - at), at);
    if (bytesRead === 0) throw new Error(`${stream.path} was cut to ${at} bytes while it was being sent`);
    at += bytesRead;
    if (!hasRoom && !stream.closed) await new Promise<void>((resolve) => (wake = resolve));
    hasRoom = stream.write(buffer.subarray(0, bytesRead), () => pool.give(buffer));
  }
  stream.end();
}
