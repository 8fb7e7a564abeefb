import { Simulation } from '../../support/simulation.ts';

export const ROUND_TRIP = 100;

/** A simulation whose client has been to the server once. `comeBack` dials with its newest session. */
export function returning({ server, client, seed, firstVisit } = {}) {
  const sessions = [];
  const simulation = new Simulation({
    seed,
    link: { delayMs: ROUND_TRIP / 2 },
    server: { earlyData: true, ...server },
    client: { earlyData: true, onSession: (fresh) => sessions.push(fresh), ...client },
  });
  const first = simulation.connect(firstVisit);
  simulation.runFor(3 * ROUND_TRIP);
  first.client.close();
  simulation.runFor(5000);
  const comeBack = (options) => simulation.dial({ session: sessions.at(-1), ...options });
  return { simulation, sessions, comeBack };
}

/** Keeps what the client sends from here on. */
export function capture(simulation) {
  const datagrams = [];
  simulation.up.tap = (datagram) => void datagrams.push({ ...datagram, bytes: datagram.bytes.slice() });
  return datagrams;
}
