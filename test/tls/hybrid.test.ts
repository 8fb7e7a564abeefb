import { describe, expect, it } from 'vitest';
import { answerShare, GROUPS, sharedSecret, mlKem, nobleKem } from '../../src/tls/key-exchange.ts';
import { failure, handshake, newClient, newServer } from './pair.ts';

const HYBRID = 'X25519MLKEM768';

describe(HYBRID, () => {
  it.each([
    ['is taken by a server that is offered it', [HYBRID, 'X25519'], undefined, HYBRID, 1],
    ['is not offered unless it is named', undefined, undefined, 'X25519', 1],
    ['costs no round trip at a server without it', [HYBRID, 'X25519'], ['X25519'], 'X25519', 1],
    ['can be asked for by a retry', ['X25519', HYBRID], [HYBRID], HYBRID, 2],
  ])('%s', (_, offered, accepted, group, hellos) => {
    const { client, server } = handshake(newClient({ groups: offered }), newServer({ groups: accepted }));
    expect([client.session.group, server.session.group, server.completed]).toEqual([group, group, true]);
    expect(client.sent).toHaveLength(hellos + 1);
  });

  it('refuses a share of the wrong length, a key out of range, and a zero point', () => {
    const ours = GROUPS[HYBRID].generate();
    const edited = (share, ...fill) => Uint8Array.from(share).fill(...fill);
    const answer = answerShare(GROUPS[HYBRID], ours.publicKey).publicKey;
    for (const share of [
      ours.publicKey.subarray(1),
      edited(ours.publicKey, 0xff, 0, 3),
      edited(ours.publicKey, 0, -32),
    ])
      expect(failure(() => answerShare(GROUPS[HYBRID], share)).message).toContain('illegal_parameter');
    for (const share of [answer.subarray(1), edited(answer, 0, -32)])
      expect(failure(() => sharedSecret(ours, share)).message).toContain('illegal_parameter');
  });

  it("agrees between this Node's ML-KEM and noble's", () => {
    for (const [client, server] of [
      [mlKem(), nobleKem()],
      [nobleKem(), mlKem()],
    ]) {
      const pair = client.generate();
      const { ciphertext, sharedKey } = server.encapsulate(pair.publicKey);
      expect([...pair.decapsulate(ciphertext)]).toEqual([...sharedKey]);
    }
  });
});
