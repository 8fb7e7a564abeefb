/** The same cluster with node:dgram in its workers, with ringstack/dgram, and with one of each. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { Lab } from '../../bench/lab/lab.ts';
import { DIST, scratchFolder, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const OURS = join(DIST, 'dgram.js');
const NODES = 'node:dgram';
const inUse = (where) => `EADDRINUSE: bind EADDRINUSE ${where}`;

const AS_NODE_DOES = {
  onePort: [7000, 7000],
  listening: ['1 udp4 0.0.0.0:7000', '2 udp4 0.0.0.0:7000'],
  unicast: [1],
  broadcast: [1],
  multicast: [1],
  eachReads: [[1], [1]],
  errors: [],
  long: [null, 7000, null],
  portZero: [1, 1, 2],
  exclusivePortZero: 2,
  onlySending: 2,
  exclusive: [7001, inUse('127.0.0.1:7001')],
  ipv6Only: [7002, 7002, true],
  reuseAddr: [7003, 7003],
  twice: inUse('0.0.0.0:7000'),
  exclusiveReuseAddr: [7004, 7004],
  reusePort: [7005, 7005],
  held: [inUse('127.0.0.1:7006'), inUse('127.0.0.1:7006'), 7006],
  notLocal: 'EADDRNOTAVAIL: bind EADDRNOTAVAIL 192.0.2.1:7007',
  primarysFd: 7006,
  badFd: 'EINVAL: open EINVAL',
  connected: 'ECONNREFUSED',
  freeAfterClose: [false, true],
  freeAfterAbandon: true,
  afterDeath: [1],
  disconnected: [0, null],
  afterDisconnect: [1],
  left: [0, null, true],
};

/** Node 20 ignores the option. */
const nodeHasReusePort = parseInt(process.versions.node) >= 22;

function newHost() {
  const lab = new Lab();
  onTestFinished(() => lab.close());
  const host = lab.pair().server;
  lab.run(host, 'ip', 'link', 'set', 'lo', 'up', 'mtu', '1500');
  return host;
}

describeWith({ root: true, programs: ['ip'] }, 'the workers of a cluster', () => {
  const folder = scratchFolder();

  async function play(...modules) {
    const command = [process.execPath, 'test/dgram/fixtures/cluster.mjs', ...modules];
    return JSON.parse((await start(command, { host: newHost() }).succeeds()).stdout);
  }

  it('share ports with node:dgram', async () => {
    const reusePortSockets = nodeHasReusePort ? 2 : 1;
    expect(await play(NODES)).toEqual({ ...AS_NODE_DOES, counters: [false, false], reusePortSockets });
  });

  it('share them in the same way on the kernel back end', async () => {
    const ours = { counters: [true, true], reusePortSockets: 2, twiceReused: 7003 };
    expect(await play(OURS)).toEqual({ ...AS_NODE_DOES, ...ours });
  });

  it('share them between the two modules', async () => {
    const reusePort = [7005, nodeHasReusePort ? 7005 : inUse('127.0.0.1:7005')];
    expect(await play(OURS, NODES)).toMatchObject({ ...AS_NODE_DOES, counters: [true, false], reusePort });
  });

  it('are told that xdp gives a port to only one of them', async () => {
    const program = join(folder, 'xdp.mjs');
    writeFileSync(
      program,
      `import cluster from 'node:cluster';
      import { once } from 'node:events';
      if (cluster.isPrimary) {
        for (const _ of [1, 2]) console.log(...(await once(cluster.fork(), 'message')).slice(0, 1));
        process.exit();
      }
      const { createSocket } = await import(${JSON.stringify(OURS)});
      createSocket({ type: 'udp4', backend: 'xdp' })
        .on('error', ({ code, message }) => process.send(code + ': ' + message))
        .bind(7000, process.argv[2], () => process.send('bound'));`,
    );
    const host = newHost();
    const { stdout } = await start([process.execPath, program, host.address], { host }).succeeds();
    expect(stdout).toMatch(/^bound\nEADDRINUSE: .* cannot share a port on the xdp back end/);
  });
});
