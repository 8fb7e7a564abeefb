import fc from 'fast-check';
import { expect, it } from 'vitest';
import * as arp from '../../src/arp/index.ts';
import { expectRefusal, expectSafeParser, mac, macs, record, u16 } from '../support/headers.ts';

it('build, then parse, gives the input back', () => {
  const fields = {
    operation: u16,
    senderMac: mac,
    senderAddress: fc.ipV4(),
    targetMac: mac,
    targetAddress: fc.ipV4(),
  };
  fc.assert(
    fc.property(record(fields), (message) => void expect(arp.parse(arp.build(message))).toEqual(message)),
  );
});

it('the parser neither throws nor reads out of bounds', () =>
  expectSafeParser(
    arp.parse,
    arp.build({ operation: 1, senderMac: macs.source, senderAddress: '1.2.3.4', targetAddress: '1.2.3.5' }),
  ));

it('bad input is refused by name', () => expectRefusal('senderMac', () => arp.build({ operation: 1 })));
