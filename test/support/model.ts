/** What the model-based tests share: a simulated pair that can be disturbed, and a ledger of waits. */
import fc from 'fast-check';
import { expect } from 'vitest';
import { FUZZ_SCALE } from './seed.ts';
import { simulatedPair } from './simulation.ts';

export const side = fc.constantFrom('client', 'server');
export const size = fc.constantFrom(0, 1, 900, 5000, 70_000, 300_000);
const TIGHT = { streamWindow: 20_000, connectionWindow: 30_000, maxStreams: 2, maxUnidirectionalStreams: 3 };
const IDLE_TIMEOUT_MS = 60_000;

export class World {
  /** Whether anything has been done that may end the connection. */
  isDoomed = false;
  /** What went wrong inside a handler, where a throw would be caught. */
  faults = [];
  #waits = [];

  constructor({ seed, isTight, loss }) {
    const options = { idleTimeoutMs: IDLE_TIMEOUT_MS, ...(isTight && TIGHT) };
    Object.assign(this, simulatedPair({ seed, client: options, server: options }));
    this.simulation.setLinks({ loss, jitterMs: loss * 20 });
    this.client.observer.migrate = (connection) =>
      new Promise((resolve, reject) => {
        const previous = connection.socket;
        const socket = this.simulation.openClientSocket(this.attempt.endpoint);
        connection.paths.moveTo(socket, (error) => {
          (connection.socket === socket ? previous : socket).close();
          if (error) reject(error);
          else resolve();
        });
      });
  }

  /** A callback that must be called exactly once. */
  once(name, then) {
    const wait = { name, calls: 0 };
    this.#waits.push(wait);
    return (...args) => {
      wait.calls++;
      then?.(...args);
    };
  }

  /** A promise that must settle. */
  settles(name, promise) {
    const done = this.once(name);
    promise.then(done, done);
  }

  ensure(holds, fault) {
    if (!holds) this.faults.push(fault);
  }

  get unsettled() {
    return this.#waits.filter(({ calls }) => calls !== 1);
  }

  async run(ms) {
    this.simulation.runFor(ms);
    await new Promise(setImmediate);
  }

  /** Gives up after 30 s, which is less than the idle timeout: waits must not need that to end. */
  async runUntil(isDone) {
    for (let step = 0; step < 1500 && !isDone(); step++) await this.run(20);
    await this.run(0);
  }
}

/** Commands that call `act(world, ...args)`, and then let a little time pass, or none. */
export function command(name, args, act) {
  return fc.tuple(fc.constantFrom(0, 0, 3, 12, 80), ...args).map(([ms, ...values]) => ({
    check: () => true,
    async run(_, world) {
      await act(world, ...values);
      if (ms > 0) await world.run(ms);
      expect(world.faults).toEqual([]);
    },
    toString: () => `${name}(${values.join(', ')}) +${ms} ms`,
  }));
}

async function withhold(world, link, ms) {
  world.simulation[link].tap = () => false;
  await world.run(ms);
  world.simulation[link].tap = undefined;
}

const link = fc.constantFrom('up', 'down');
const disturbance = fc.oneof(
  command('migrate', [], (world) => world.settles('migrate', world.client.migrate())),
  command('withhold', [link, fc.constantFrom(30, 400)], withhold),
  command('updateKeys', [side], (world, name) => world[name].updateKeys()),
);

/** Runs `commands` in any order, with at most a few of `endings`, and then the world's `finish`. */
export function checkModel(ModelWorld, commands, endings, runs) {
  const vanish = command('vanish', [link], (world, name) => {
    world.isDoomed = true;
    return withhold(world, name, 3 * IDLE_TIMEOUT_MS);
  });
  const step = fc.oneof(
    { arbitrary: fc.oneof(...commands), weight: 30 },
    { arbitrary: disturbance, weight: 4 },
    { arbitrary: fc.oneof(vanish, ...endings), weight: 1 },
  );
  const scene = fc.record({ seed: fc.nat(), isTight: fc.boolean(), loss: fc.constantFrom(0, 0, 0.05) });
  const steps = fc.commands([step], { maxCommands: 50, size: 'max' });
  const property = fc.asyncProperty(scene, steps, async (options, sequence) => {
    const world = new ModelWorld(options);
    await fc.asyncModelRun(() => ({ model: {}, real: world }), sequence);
    world.simulation.setLinks({ loss: 0 });
    await world.finish();
    expect(world.faults).toEqual([]);
    expect(world.unsettled).toEqual([]);
  });
  return fc.assert(property, { numRuns: runs * FUZZ_SCALE });
}
