import fc from 'fast-check';
import { expect, it } from 'vitest';
import { generatedBytes } from '../../../src/http/index.ts';
import { ByteQueue } from '../../../src/quic/streams/byte-queue.ts';

const size = fc.oneof(fc.nat(2000), fc.nat(300_000), fc.constantFrom(1 << 16, 1 << 17, 1 << 18));
const step = fc.tuple(fc.constantFrom('push', 'push', 'takeChunk', 'moveInto'), size);

it("a web stream's queue gives bytes back in order, and never touches or exposes memory that is not the reader's", () => {
  fc.assert(
    fc.property(fc.array(step, { maxLength: 20 }), (steps) => {
      const queue = new ByteQueue();
      const taken = [];
      let pushed = 0;
      for (const [action, length] of steps) {
        if (action === 'push') {
          const lent = generatedBytes(pushed, length);
          queue.push(Buffer.concat([Buffer.alloc(9), lent]).subarray(2), 7, 7 + length);
          pushed += length;
        } else if (action === 'moveInto') {
          const target = new Uint8Array(length);
          taken.push(target.subarray(0, queue.moveInto(target)));
        } else if (queue.length > 0) {
          taken.push(new Uint8Array(queue.takeChunk().buffer));
        }
      }
      while (queue.length > 0) taken.push(queue.takeChunk());
      expect(Buffer.concat(taken).equals(generatedBytes(0, pushed))).toBe(true);
    }),
  );
});
