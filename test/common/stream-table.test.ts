import fc from 'fast-check';
import { expect, it } from 'vitest';
import { StreamTable } from '../../src/common/stream-table.ts';

it('a StreamTable holds what a Map would, through collisions and growth', () => {
  const id = fc.oneof(
    fc.nat(200),
    fc.nat(20).map((n) => n * 2 ** 34),
  );
  const property = fc.property(
    fc.array(fc.tuple(fc.nat(3), id), { maxLength: 300, size: 'max' }),
    (steps) => {
      const [table, map] = [new StreamTable(), new Map()];
      for (const [action, key] of steps) {
        if (action === 0) {
          table.delete(key);
          map.delete(key);
        } else if (!map.has(key)) {
          table.add(key, `stream ${key}`);
          map.set(key, `stream ${key}`);
        }
        expect([table.size, table.get(key)]).toEqual([map.size, map.get(key)]);
      }
      expect(table.values()).toEqual([...map].sort(([a], [b]) => a - b).map(([, value]) => value));
    },
  );
  fc.assert(property);
});
