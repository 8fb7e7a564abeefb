import { createCipheriv } from 'node:crypto';
import { describe, expect, it, vi } from 'vitest';
import { toHex } from '../../../src/common/bytes.ts';
import { SYSTEM } from '../../../src/common/platform.ts';
import { IdTable } from '../../../src/quic/connection/id-table.ts';
import { aes, balancerKey, encode, serverIdStamp } from '../../../src/quic/fleet/server-id.ts';
import { LongType, parseLongHeader } from '../../../src/quic/wire/header.ts';
import { Simulation } from '../../support/simulation.ts';

const hex = (text) => Buffer.from(text, 'hex');
const secret = Buffer.alloc(32, 1);

describe("the draft's vectors", () => {
  const KEY = '8f95f09245765f80256934e50c66207f';
  it.each([
    [0, 'c4605e', '4504cc4f', '', '07c4605e4504cc4f'],
    [0, '31441a', '9c69c275', 'fdf726a9893ec05c0632d3956680baf0', '0767947d29be054a'],
    [0, 'ed793a', 'ee080dbf', KEY, '0720b1d07b359d3c'],
    [1, 'ed793a51d49b8f5fab65', 'ee080dbf48', KEY, '2fcc381bc74cb4fbad2823a3d1f8fed2'],
    [2, 'ed793a51d49b8f5f', 'ee080dbf48c0d1e5', KEY, '504dd2d05a7b0de9b2b9907afb5ecf8cc3'],
    // The draft lists this under config 3, but its first octet says 0. Its other plain vector has an odd count of digits.
    [0, 'ed793a51d49b8f5fab', 'ee080dbf48c0d1e55d', KEY, '125779c9cc86beb3a3a4a3ca96fce4bfe0cdbc'],
  ])('config %i, server %s, nonce %s', (config, serverId, nonce, key, id) => {
    const plain = hex(serverId + nonce);
    expect(toHex(encode(config, plain.length, plain, key ? aes(hex(key)) : undefined))).toBe(id);
  });
});

/** The draft's "Load Balancer Actions", for a server ID of 2 bytes and a nonce of 4. */
function serverIdIn(id, key) {
  const halves = [id.slice(1, 4), id.slice(4, 7)];
  for (const pass of key ? [4, 3, 2] : []) {
    const input = Uint8Array.of(...halves[1 - (pass % 2)], ...Array(11).fill(0), 6, pass);
    const mask = createCipheriv('aes-128-ecb', key, null).update(input);
    halves[pass % 2] = halves[pass % 2].map((byte, at) => byte ^ mask[at]);
  }
  return halves[0][0] * 256 + halves[0][1];
}

describe.each([
  ['plain', { serverId: 0x1234 }, undefined],
  [
    'encrypted',
    { serverId: 0x1234, serverIdConfig: 5, encryptServerId: true, secret: [secret, Buffer.alloc(32, 2)] },
    balancerKey(secret),
  ],
])('%s IDs', (_, options, key) => {
  const expectOurs = (id) =>
    expect([id.length, id[0] >> 5, serverIdIn(id, key)]).toEqual([8, options.serverIdConfig ?? 0, 0x1234]);

  it("name the server on the wire: Retry's, the handshake's and the spares", () => {
    const simulation = new Simulation({ server: { ...options, retry: true } });
    const used = new Map();
    let retryId;
    simulation.down.tap = ({ bytes }) => {
      const header = bytes[0] & 0x80 && parseLongHeader(bytes, 0, bytes.length);
      if (header && header.type === LongType.RETRY) retryId = header.sourceId.slice();
    };
    const issue = vi.spyOn(simulation.serverEndpoint.ids, 'issue');
    simulation.up.tap = ({ bytes }) =>
      void (bytes[0] & 0x80 || used.set(toHex(bytes.slice(1, 9)), bytes.slice(1, 9)));
    simulation.connect();
    simulation.runFor(1000);
    const issued = issue.mock.results.map(({ value }) => value.id);
    expect(issued.length).toBeGreaterThan(1);
    expect(used.size).toBeGreaterThan(0);
    [retryId, ...used.values(), ...issued].forEach(expectOurs);
  });

  it('leave the last byte to the worker, and spread over the look-up table', () => {
    const table = new IdTable(SYSTEM, { stamp: serverIdStamp(options) }, { markId: (id) => id.set([9], 7) });
    const makeId = vi.spyOn(table, 'makeId');
    const routes = Array.from({ length: 5000 }, () => table.issue({}));
    // A clash of keys costs another ID.
    expect(makeId.mock.calls.length).toBeLessThan(5005);
    expect(routes.every((route) => route.id[7] === 9 && table.find(route.id, 0) === route)).toBe(true);
    expect(new Set(routes.map(({ id }) => serverIdIn(id))).size > 4000).toBe(key !== undefined);
  });
});

it.each([
  [{ serverId: 65536 }, 'serverId must be a whole number from 0 to 65535, not 65536'],
  [{ serverId: '1' }, 'serverId must be a whole number from 0 to 65535, not of type string'],
  [{ serverId: 1, serverIdConfig: 7 }, 'serverIdConfig must be a whole number from 0 to 6, not 7'],
  [{ serverId: 1, encryptServerId: true }, 'encryptServerId needs a secret'],
  [{ encryptServerId: true }, 'encryptServerId needs a serverId'],
  [{ serverIdConfig: 0 }, 'serverIdConfig needs a serverId'],
])('refuses %j', (options, message) => expect(() => serverIdStamp(options)).toThrow(message));
