/** Extra instruments for a download. Each disturbs it, so each has an experiment of its own. */
import { CATEGORIES } from '../agent/categories.ts';
import { unavailable } from '../errors.ts';
import { ROLES, type Testbed } from '../lab/testbed.ts';
import { type Figures, figuresOf, shareMetric } from '../results/metrics.ts';
import type { Ends } from './ends.ts';

export interface Observer {
  /** The workers must name their compiled code for perf. */
  readonly needsSymbols?: boolean;
  /** Called between the warm-up and the download. Its result is called after the download. */
  start(bed: Testbed, ends: Ends): Promise<() => Promise<Figures>>;
}

/** CPU by category, at each end that is ours. */
export const profile: Observer = {
  needsSymbols: true,
  async start(bed, ends) {
    const roles = ROLES.filter((role) => ends[role].worker);
    await Promise.all(roles.map((role) => bed[role].agent.startProfile(ends[role].pid!)));
    return async () => {
      await Promise.all(roles.map((role) => bed[role].agent.stopProfile()));
      const figures: Figures = {};
      const reading = roles.map(async (role) => {
        const { samples, percent } = await bed[role].agent.readProfile();
        figures[`${role}Samples`] = samples;
        for (const category of CATEGORIES) figures[shareMetric(role, category)] = percent[category];
      });
      await Promise.all(reading);
      return figures;
    };
  },
};

/** How late an application's 1 ms timer fires at each end. */
export const timerLateness: Observer = {
  async start(_, { server, client }) {
    await Promise.all([server.worker!.startTimer(), client.worker!.startTimer()]);
    return async () => {
      const [atServer, atClient] = await Promise.all([server.worker!.endTimer(), client.worker!.endTimer()]);
      return {
        ...figuresOf('server', { TimerLateMs: atServer }),
        ...figuresOf('client', { TimerLateMs: atClient }),
      };
    };
  },
};

/** A core that the client is not on: an idle one if there is any, or else the server's. */
function otherCore({ client, server, oneMachine }: Testbed): number {
  const others = client.machine.cores.filter((core) => core !== client.core);
  if (others.length === 0) throw unavailable('the client has only one core');
  return others.findLast((core) => !oneMachine || core !== server.core) ?? others[0];
}

/** Runs the client's driver on the client's own core or on another, and measures its share of that core. */
export function driverOn(where: 'same core' | 'other core'): Observer {
  return {
    async start(bed) {
      if (bed.kind === 'loopback') throw unavailable('steering interrupts needs root');
      const { agent, core } = bed.client;
      await agent.steerInterrupts(where === 'same core' ? core : otherCore(bed));
      const before = await agent.interruptTime();
      return async () => {
        const after = await agent.interruptTime();
        const elapsedMs = after.elapsedMs - before.elapsedMs;
        return {
          softInterruptPercent: (100 * (after.softMs - before.softMs)) / elapsedMs,
          hardInterruptPercent: (100 * (after.hardMs - before.hardMs)) / elapsedMs,
        };
      };
    },
  };
}
