import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { connectTo, listenAt, memoryFile } from '../../shim/unix.ts';
import { acceptChannels, Channel, closeAll } from '../../src/workers/channel.ts';
import { Handover } from '../../src/workers/primary/handover.ts';
import { PortSockets } from '../../src/workers/primary/sockets.ts';
import { DIST, finalStats, ready, scratchFolder, start } from '../support/programs.ts';
import { clients, request } from './support.ts';

/** Name the dist folder of a release here, to take the port from that. */
const EARLIER_DIST = process.env.RINGSTACK_EARLIER_DIST ?? DIST;

const folder = scratchFolder();

it('steers to workers with and without masked IDs at once, and keeps the mask from then on', async () => {
  const secret = join(folder, 'secret');
  writeFileSync(secret, randomBytes(32));
  const run = (dist, port, ...flags) => {
    const common = ['--listen', `127.0.0.1:${port}`, '--workers', '2', '--stats', '--secret-file', secret];
    return ready(start([process.execPath, join(dist, 'cli.js'), 'serve', ...common, ...flags]));
  };
  /** Leaves a download in progress on each of several connections that have moved. */
  const begin = async (server) => {
    const all = await clients(server, 6, { streamWindow: 16_384, maxStreamWindow: 16_384 });
    const downloads = all.map((each) => request(each, '/file-128K'));
    for (const { stream, head } of downloads) await head.then(() => stream.pause());
    for (const each of all) await each.connection.migrate();
    return downloads;
  };
  const finish = async (downloads) => {
    for (const { stream } of downloads) stream.resume();
    for (const { done } of downloads) expect(await done).toBe(128 * 1024);
  };

  const plain = await run(EARLIER_DIST, 0);
  const ofPlain = await begin(plain);
  const masked = await run(DIST, plain.port, '--server-id', '1', '--encrypt-server-id');
  const [ofMasked] = await Promise.all([begin(masked), finish(ofPlain)]);
  const last = await run(DIST, plain.port);
  await Promise.all([begin(last).then(finish), finish(ofMasked)]);
  await Promise.all([plain.succeeds(), masked.succeeds()]);
  const { quic, strays } = await finalStats(last);
  expect([quic.accepted, strays]).toEqual([6, { handedOver: 0, received: 0, dropped: 0 }]);
});

describe('version 1 of the handover', () => {
  const anyPort = { socket: { backend: 'kernel', address: '127.0.0.1', port: 0 }, tcp: false };
  const nameOf = ({ port }) => `ringstack/udp/127.0.0.1:${port}`;

  /** Plays a released server, whose offer `spoil` may change. */
  function takeOver(spoil = () => {}) {
    const sockets = PortSockets.open(anyPort);
    sockets.prepare(0, false);
    const { local, udp } = sockets;
    const fds = { udp, tcp: [], listener: [listenAt(nameOf(local))], nonces: [memoryFile()] };
    const offer = { type: 'port', version: 1, pid: 7, local, keys: { secret: 'ab' }, states: ['accepting'] };
    const watcher = acceptChannels(fds.listener[0], (channel) => {
      const sent = { ...fds };
      spoil(offer, sent);
      channel.send(offer, sent);
      onTestFinished(() => channel.close());
    });
    onTestFinished(() => (watcher.close(), closeAll(Object.values(fds).flat())));
    return Handover.begin({ ...anyPort, socket: { ...anyPort.socket, port: local.port } });
  }

  it('is read', async () => {
    const handover = await takeOver();
    handover.close();
    expect(handover).toMatchObject({
      predecessorPid: 7,
      secret: 'ab',
      inherited: { states: ['accepting'], masked: [] },
    });
  });

  it.each(['pid', 'local', 'keys', 'states', 'udp', 'listener', 'nonces'])('is refused without %s', (field) =>
    expect(takeOver((offer, fds) => [delete offer[field], delete fds[field]])).rejects.toThrow(
      `lacks the field ${field}`,
    ),
  );

  it.each([
    [1, []],
    [2, [0]],
  ])('is offered as version %i when the masked workers are %j', async (version, masked) => {
    const handover = await Handover.begin(anyPort);
    onTestFinished(() => handover.close());
    const {
      sockets: { local },
      secret,
    } = handover;
    handover.publish({ states: ['accepting'], masked });
    handover.takeCharge();
    const channel = new Channel(connectTo(nameOf(local)));
    const [offer, fds] = await channel.answer('the old server');
    closeAll(Object.values(fds).flat());
    expect(offer).toMatchObject({
      type: 'port',
      version,
      pid: process.pid,
      local,
      keys: { secret },
      states: ['accepting'],
    });
    expect(Object.keys(fds)).toEqual(['udp', 'tcp', 'listener', 'nonces']);
    handover.publish({ states: ['empty'], masked });
    expect((await channel.answer('the old server'))[0]).toMatchObject({ type: 'seats', states: ['empty'] });
    channel.close();
  });
});
