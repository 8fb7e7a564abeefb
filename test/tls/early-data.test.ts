import { createHash, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { concat } from '../../src/common/bytes.ts';
import { AntiReplay } from '../../src/tls/tickets.ts';
import { decodeSession } from '../../src/tls/saved-session.ts';
import { trustFrom } from '../../src/tls/x509/trust.ts';
import { editExtensions, handshake, newClient, newServer, stoppedClock } from './pair.ts';

describe('an anti-replay stamp', () => {
  const terms = { suite: { id: 0x1301 }, alpn: 'h3' };

  it('admits early data once, and only at its own instance', () => {
    const antiReplay = new AntiReplay(8);
    const other = new AntiReplay(8);
    const stamp = antiReplay.issue(terms, 7);
    other.issue(terms, 7);
    expect([other, antiReplay, antiReplay].map((each) => each.spend(stamp, terms, 7))).toEqual([
      false,
      true,
      false,
    ]);
  });

  it.each([
    ['another suite', { ...terms, suite: { id: 0x1303 } }, 0],
    ['another protocol', { ...terms, alpn: 'echo' }, 0],
    ['an age that is too high', terms, 60_000],
  ])('is refused, and spent, with %s', (_, given, age) => {
    const antiReplay = new AntiReplay(8);
    const stamp = antiReplay.issue(terms, 0);
    expect([antiReplay.spend(stamp, given, age), antiReplay.spend(stamp, terms, 0)]).toEqual([false, false]);
  });

  it('is refused in a flight that was held back', () => {
    const platform = stoppedClock();
    const antiReplay = new AntiReplay(8, platform);
    const [held, prompt] = [0, 1].map(() => antiReplay.issue(terms, 2 ** 32 - 1));
    platform.date += 60_000;
    expect([antiReplay.spend(held, terms, 99), antiReplay.spend(prompt, terms, 59_999)]).toEqual([
      false,
      true,
    ]);
  });

  it('never comes back to life when its bit is reused', () => {
    const antiReplay = new AntiReplay(8);
    const first = antiReplay.issue(terms, 0);
    antiReplay.spend(first, terms, 0);
    const later = Array.from({ length: 8 }, () => antiReplay.issue(terms, 0));
    expect(antiReplay.spend(first, terms, 0)).toBe(false);
    expect(later.map((stamp) => antiReplay.spend(stamp, terms, 0))).toEqual(Array(8).fill(true));
  });
});

it('refuses an earlyData that is not a boolean', () => {
  for (const start of [newClient, newServer]) expect(() => start({ earlyData: 'no' })).toThrow('earlyData');
});

it('refuses a server that accepts early data which was not offered', () => {
  const accept = (message) =>
    message[0] === 8
      ? editExtensions(message, (all) => [...all, { type: 42, body: Buffer.of() }])
      : undefined;
  expect(() => handshake(newClient(), newServer(), accept)).toThrow('not offered');
});

describe('a session of an earlier format', () => {
  it('opens whole, as the first release saved it', () => {
    const saved = Buffer.from(
      readFileSync(new URL('fixtures/session-v1.txt', import.meta.url), 'utf8'),
      'base64',
    );
    const session = decodeSession(saved, `localhost ${trustFrom({ insecure: true }).id}`);
    expect(saved[0]).toBe(1);
    expect(session).toMatchObject({
      quicVersion: 1,
      earlySuite: 0,
      expiresAt: session.receivedAt + 86_400_000,
    });
    expect(session.psk).toHaveLength(32);
    expect(new X509Certificate(session.chain[0]).checkHost('localhost')).toBe('localhost');
  });

  // Format 2 lacks the QUIC version. Format 1 also lacks the suite, "h3" and an empty transport state.
  it.each([
    [1, 2 + 3 + 2 + 4],
    [2, 4],
  ])('resumes from format %i', (format, lacking) => {
    const server = newServer({ earlyData: true });
    let saved;
    handshake(newClient({ onSession: (fresh) => (saved = fresh) }), server);
    const body = concat([Uint8Array.of(format), saved.subarray(1, -(lacking + 8))]);
    const session = concat([body, createHash('sha256').update(body).digest().subarray(0, 8)]);
    expect(handshake(newClient({ session, earlyData: true }), server).client.session.resumed).toBe(true);
  });
});
