import { describe, expect, it } from 'vitest';
import { BusyPoll } from '../../../src/socket/xdp/driver.ts';

/** Wakes a poller once, and resolves when it has turned wake-ups back on. */
function spin(framesAtLook) {
  const seen = { looks: 0, pauses: [] };
  return new Promise((resolve) => {
    const setPaused = (paused) => {
      seen.pauses.push(paused);
      if (!paused) resolve(seen);
    };
    new BusyPoll(() => framesAtLook(seen.looks++), setPaused).onReadable();
    if (seen.pauses.length === 0) resolve(seen);
  });
}

describe('busy polling', () => {
  it('leaves wake-ups on for a trickle', async () => {
    expect(await spin(() => 3)).toEqual({ looks: 1, pauses: [] });
  });

  it('polls after a burst, and soon goes back to sleep', async () => {
    const { looks, pauses } = await spin((look) => (look === 0 ? 32 : 0));
    expect(pauses).toEqual([true, false]);
    expect(looks).toBeGreaterThan(1);
    expect(looks).toBeLessThan(10);
  });

  it('polls while whole batches are sent, and not for a few datagrams', () => {
    const pauses = [];
    const poller = new BusyPoll(
      () => 0,
      (paused) => pauses.push(paused),
    );
    poller.noteSent(10);
    expect(pauses).toEqual([]);
    poller.noteSent(32);
    poller.stop();
    expect(pauses).toEqual([true, false]);
  });

  it('lets go of the event loop even under a flood', async () => {
    expect((await spin(() => 32)).pauses).toEqual([true, false]);
  });
});
