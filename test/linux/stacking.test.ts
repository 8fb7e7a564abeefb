import { expect, it } from 'vitest';
import { stackedOn } from '../../src/linux/interfaces.ts';

it('finds a bridge over a VLAN on a bond, and not the ports beside them', () => {
  const all = [
    { index: 6, name: 'bridge' },
    { index: 5, name: 'vlan', lower: 4, master: 6 },
    { index: 4, name: 'bond' },
    { index: 3, name: 'other port', master: 4 },
    { index: 2, name: 'port', master: 4 },
  ];
  const names = (index) => stackedOn(index, all).map(({ name }) => name);
  expect([names(2), names(6), names(99)]).toEqual([['bond', 'vlan', 'bridge'], [], []]);
});
