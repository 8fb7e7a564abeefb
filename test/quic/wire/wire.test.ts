import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { EMPTY, toHex } from '../../../src/common/bytes.ts';
import { PacketDraft } from '../../../src/quic/connection/packet-draft.ts';
import { PacketKeys } from '../../../src/quic/connection/packet-keys.ts';
import { VERSION_1, VERSION_2 } from '../../../src/crypto/keys.ts';
import { selectProvider } from '../../../src/crypto/providers.ts';
import { TimerHeap } from '../../../src/quic/endpoint/timer-heap.ts';
import { RangeSet } from '../../../src/common/range-set.ts';
import { ReceivedPackets } from '../../../src/quic/recovery/received-packets.ts';
import { readVarint, varintLength, writeVarint } from '../../../src/quic/wire/varint.ts';
import { writeBytes } from '../../../src/quic/wire/frames.ts';
import {
  MaskBatch,
  packetNumberLength,
  readPacketNumber,
  writePacketNumber,
} from '../../../src/quic/wire/header.ts';
import * as Header from '../../../src/quic/wire/header.ts';
import {
  decodeParameters,
  DEFAULT_PARAMETERS,
  encodeParameters,
} from '../../../src/quic/wire/transport-parameters.ts';
import rfc9001 from '../../crypto/rfc9001.json';
import rfc9369 from '../../crypto/rfc9369.json';
import { framesOf, hex, sealInitial } from '../packets.ts';

/** Spread over every magnitude, with the edges of each power of two. */
const wholeNumber = fc
  .tuple(fc.integer({ min: 0, max: 52 }), fc.oneof(fc.integer({ min: -2, max: 2 }), fc.nat()))
  .map(([bits, extra]) => Math.max(0, 2 ** bits + extra));
const connectionId = fc.uint8Array({ maxLength: 20 });

describe('variable-length integers', () => {
  it.each([
    ['c2197c5eff14e88c', Number(151_288_809_941_952_652n)],
    ['9d7f3e7d', 494_878_333],
    ['7bbd', 15_293],
    ['25', 37],
    ['4025', 37],
  ])('read %s as RFC 9000 A.1 does', (encoded, value) => {
    expect(readVarint(hex(encoded), 0)).toBe(value);
  });

  it('come back as they were written, up to 2^53', () => {
    fc.assert(
      fc.property(wholeNumber, (value) => {
        const bytes = new Uint8Array(9);
        expect(writeVarint(bytes, 1, value)).toBe(1 + varintLength(value));
        expect(readVarint(bytes, 1)).toBe(value);
      }),
    );
  });
});

describe('packet numbers', () => {
  it('follow the examples of RFC 9000 A.2 and A.3', () => {
    expect(packetNumberLength(0xac5c02, 0xabe8b3)).toBe(2);
    expect(packetNumberLength(0xace8fe, 0xabe8b3)).toBe(3);
    expect(readPacketNumber(hex('9b32'), 0, 2, 0xa82f30ea)).toBe(0xa82f9b32);
  });

  it('are recovered whatever the receiver has seen since its last ACK, beyond 2^32 too', () => {
    fc.assert(
      fc.property(wholeNumber, wholeNumber, fc.nat(), (acked, span, seen) => {
        const number = acked + 1 + (span % 2 ** 30);
        const length = packetNumberLength(number, acked);
        const bytes = new Uint8Array(4);
        writePacketNumber(bytes, 0, number, length);
        expect(readPacketNumber(bytes, 0, length, acked + (seen % (number - acked)))).toBe(number);
      }),
    );
  });
});

describe.each([
  ['RFC 9001', VERSION_1, rfc9001],
  ['RFC 9369', VERSION_2, { ...rfc9001, ...rfc9369 }],
])('long headers of %s', (_, version, rfc) => {
  const firstId = hex('8394c8f03e515708');

  it.each([
    ['client', firstId, EMPTY, 2, 4, rfc.clientPayload.padEnd(2 * 1162, '0'), rfc.clientPacket],
    ['server', EMPTY, hex('f067a5502a4262b5'), 1, 2, rfc.serverPayload, rfc.serverPacket],
  ])("build the %s's Initial of appendix A", (side, to, from, number, length, payload, sealed) => {
    const keys = PacketKeys.initial(selectProvider(), firstId, side === 'server', version);
    const bytes = new Uint8Array(1200);
    const packet = new PacketDraft();
    const numberAt = Header.writeLongHeader(bytes, 0, Header.LongType.INITIAL, version, to, from, EMPTY);
    packet.begin(bytes, 0, numberAt, bytes.length, number, length);
    packet.at = writeBytes(bytes, packet.at, hex(payload));
    packet.seal(keys.write);
    const masks = new MaskBatch();
    masks.add(bytes, 0, numberAt);
    masks.protect(bytes, keys.writeHeader);
    expect(toHex(bytes.subarray(0, packet.sealedEnd))).toBe(sealed);
  });

  it("are built alike by the tests' own sealer", () => {
    const packet = sealInitial({
      destinationId: firstId,
      payload: hex(rfc.clientPayload),
      number: 2,
      version,
    });
    expect(toHex(packet)).toBe(rfc.clientPacket);
  });

  it("give the RFC's Retry its token", () => {
    const retry = hex(rfc.retry);
    const header = Header.parseLongHeader(retry, 0, retry.length);
    expect(header).toMatchObject({ type: Header.LongType.RETRY, sourceId: hex('f067a5502a4262b5') });
    expect(Buffer.from(header.token).toString()).toBe('token');
  });

  it('parse to what they were built from', () => {
    const token = fc.uint8Array({ maxLength: 300, size: 'max' });
    fc.assert(
      fc.property(
        connectionId,
        connectionId,
        token,
        fc.nat(1000),
        (destinationId, sourceId, token, length) => {
          const bytes = new Uint8Array(1500);
          const numberAt = Header.writeLongHeader(
            bytes,
            3,
            Header.LongType.INITIAL,
            version,
            destinationId,
            sourceId,
            token,
          );
          const end = numberAt + length;
          Header.setLongLength(bytes, numberAt, end);
          const expected = { version, type: 0, destinationId, sourceId, token, numberAt, end };
          expect(Header.parseLongHeader(bytes, 3, bytes.length)).toEqual(expected);
          expect(Header.parseLongHeader(bytes, 3, end - 1)).toBeUndefined();
        },
      ),
    );
  });
});

describe('ACK frames', () => {
  it('name exactly the packets that arrived, in whatever order', () => {
    fc.assert(
      fc.property(
        wholeNumber,
        fc.uniqueArray(fc.nat(100), { minLength: 1, size: 'medium' }),
        (base, offsets) => {
          const received = new ReceivedPackets(true);
          for (const offset of offsets) received.add(base + offset, true, 0);
          const packet = new PacketDraft();
          packet.begin(new Uint8Array(1200), 0, 1, 1200, 0, 1);
          received.writeAck(packet, 0);
          const [{ args }] = framesOf(packet.bytes.subarray(packet.payloadStart, packet.at));
          const named = args[0].flatMap(([low, high]) =>
            Array.from({ length: high - low + 1 }, (_, at) => high - at),
          );
          expect(named).toEqual(offsets.map((offset) => base + offset).sort((a, b) => b - a));
        },
      ),
    );
  });
});

describe('transport parameters', () => {
  const decode = (text, sender = 'client') => decodeParameters(hex(text), sender);

  it('decode to what was encoded', () => {
    const parameters = fc.record(
      {
        maxIdleTimeout: wholeNumber,
        initialMaxData: wholeNumber,
        initialMaxStreamsBidi: wholeNumber,
        maxUdpPayloadSize: fc.integer({ min: 1200, max: 65527 }),
        ackDelayExponent: fc.nat(20),
        initialSourceConnectionId: connectionId,
        statelessResetToken: fc.uint8Array({ minLength: 16, maxLength: 16 }),
        disableActiveMigration: fc.constant(EMPTY),
      },
      { requiredKeys: [] },
    );
    fc.assert(
      fc.property(parameters, (given) => {
        expect(decodeParameters(encodeParameters(given), 'server')).toEqual({
          ...DEFAULT_PARAMETERS,
          ...given,
        });
      }),
    );
  });

  it('skip unknown identifiers above 2^53, and do not take neighbours for duplicates', () => {
    const grease = (id) => `${(id | (3n << 62n)).toString(16)}02abcd`;
    const id = 3246688449243595292n;
    expect(decode(`${grease(id)}${grease(id + 31n)}04012a`).initialMaxData).toBe(42);
    expect(() => decode(grease(id) + grease(id))).toThrow(/sent twice/);
  });

  it.each([
    ['a duplicate', '040101040102'],
    ['a duplicate in a longer encoding', '04010140040102'],
    ['a UDP payload size under 1,200', '030244af'],
    ['an ACK delay exponent over 20', '0a0115'],
    ['an ACK delay of 2^14', '0b0480004000'],
    ['a connection ID limit of 1', '0e0101'],
    ['over 2^60 streams', '0808e000000000000000'],
    ["a server's parameter from a client", '0000'],
    ['bytes after an integer', '04020101'],
    ['an empty integer', '0400'],
    ['a value that is cut short', '040401'],
  ])('refuse %s', (_, encoded) => {
    expect(() => decode(encoded)).toThrow(/^TRANSPORT_PARAMETER_ERROR/);
  });
});

it('a RangeSet holds what a Set of its numbers would, in the fewest ranges', () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.boolean(), fc.nat(60), fc.nat(8)), { size: 'medium' }), (steps) => {
      const ranges = new RangeSet();
      const model = new Set();
      for (const [isAdding, start, length] of steps) {
        const verb = isAdding ? 'add' : 'delete';
        ranges[verb](start, start + length);
        for (let value = start; value < start + length; value++) model[verb](value);
      }
      const all = Array.from({ length: 70 }, (_, value) => value);
      expect(all.filter((value) => ranges.has(value))).toEqual(all.filter((value) => model.has(value)));
      expect(ranges.count).toBe(all.filter((value) => model.has(value) && !model.has(value - 1)).length);
    }),
  );
});

it('a TimerHeap always has the earliest deadline on top', () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(15), fc.option(fc.nat(100))), { size: 'medium' }), (steps) => {
      const heap = new TimerHeap();
      const items = Array.from({ length: 16 }, () => ({ deadline: 0, heapIndex: -1 }));
      const model = new Map();
      for (const [index, deadline] of steps) {
        if (deadline === null) {
          heap.delete(items[index]);
          model.delete(index);
        } else {
          heap.set(items[index], deadline);
          model.set(index, deadline);
        }
        expect(heap.earliest?.deadline ?? Infinity).toBe(Math.min(...model.values()));
      }
    }),
  );
});
