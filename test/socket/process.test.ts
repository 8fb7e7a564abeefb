/** What only a whole process shows: when it ends, what a thrown exception does, and life without koffi. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { DIST, scratchFolder, start } from '../support/programs.ts';
import { describeOnVeth, until } from './network.ts';

const OURS = join(DIST, 'dgram.js');
const scratch = scratchFolder();

function node(script, { flags = [], ...options } = {}) {
  return start([process.execPath, ...flags, '--input-type=module', '-e', script], options);
}

function suite(network, module, backend) {
  const run = (body) =>
    node(
      `import dgram from ${JSON.stringify(module)};
      const socket = dgram.createSocket('udp4');
      const listening = () => console.log('port', socket.address().port);
      ${body}`,
      { host: network.nearHost, env: { RINGSTACK_BACKEND: backend, RINGSTACK_IFACE: network.iface } },
    );
  const sendTo = async (program, ...messages) => {
    const [, port] = await program.prints(/port (\d+)\n/);
    const far = await network.farSocket();
    for (const message of messages) far.send(message, Number(port), network.near);
  };

  it('keeps the process alive until it is closed', async () => {
    const program = run(
      `socket.unref().ref().on('message', () => socket.close(() => console.log('closed'))).bind(listening);`,
    );
    await sendTo(program, 'x');
    expect((await program.succeeds()).stdout).toContain('closed');
  });

  it.each(['socket.unref().bind(listening)', 'socket.bind(() => listening(socket.unref()))'])(
    'lets the process end after %s',
    async (body) => expect((await run(body).succeeds()).stdout).toContain('port'),
  );

  it('has sent a datagram by the time its callback closes the socket and the process ends', async () => {
    const far = await network.farSocket();
    network.run(`ip neighbour flush dev ${network.iface}`);
    await run(`socket.send('bye', ${far.port}, '${network.far}', () => socket.close());`).succeeds();
    await until(() => far.received.length === 1);
  });

  it("makes a listener's exception an uncaught one, and still delivers the other messages", async () => {
    const program = run(`
      process.on('uncaughtException', ({ message }) => {
        console.log('caught', message);
        if (message === 'c') socket.close();
      });
      socket.on('message', (message) => { throw new Error(message); }).bind(listening);`);
    await sendTo(program, 'a', 'b', 'c');
    expect((await program.succeeds()).stdout).toMatch(/caught a\ncaught b\ncaught c\n$/);
  });

  it('survives process.exit from a listener, with datagrams still coming', async () => {
    const program = run(`socket.on('message', () => process.exit(7)).bind(listening);`);
    await sendTo(program, ...'x'.repeat(200));
    expect(await program.exited).toMatchObject({ code: 7, stderr: '' });
  });
}

describeOnVeth('a socket in a process of its own', (network) => {
  describe('node:dgram', () => suite(network, 'node:dgram'));
  for (const backend of ['kernel', 'xdp'])
    describe(`ringstack/dgram on ${backend}`, () => suite(network, OURS, backend));
});

describe('with koffi unable to load', () => {
  const preload = join(scratch, 'no-addons.cjs');
  writeFileSync(preload, `process.dlopen = () => { throw new Error('no addons here'); };`);
  const flags = ['--require', preload];

  it('openSocket and ringstack/dgram talk over the dgram back end, unasked', async () => {
    const script = `
      import dgram from ${JSON.stringify(OURS)};
      import { MessageSocket } from ${JSON.stringify(join(DIST, 'socket.js'))};
      const server = await MessageSocket.open({ address: '127.0.0.1' });
      const client = dgram.createSocket('udp4', (echo) => {
        console.log(server.socket.backend, String(echo));
        client.close();
        server.close();
      });
      client.send('hello', server.local.port);
      const buffers = [Buffer.alloc(5)];
      await server.sendmsg({ buffers, peer: (await server.recvmsg(buffers)).peer });`;
    expect((await node(script, { flags }).succeeds()).stdout).toBe('dgram hello\n');
  });

  it('a back end that is asked for by name says why it cannot work', async () => {
    const script = `
      import { openSocket } from ${JSON.stringify(join(DIST, 'socket.js'))};
      await openSocket({ backend: 'kernel', address: '127.0.0.1' }).catch((error) => console.log(error.code, error.message));`;
    expect((await node(script, { flags }).succeeds()).stdout).toMatch(
      /^ERR_NATIVE_UNAVAILABLE cannot load koffi/,
    );
  });

  it('the doctor says so', async () => {
    const { code, stdout } = await start([process.execPath, ...flags, join(DIST, 'cli.js'), 'doctor']).exited;
    expect(stdout).toMatch(/problem +libraries +cannot load koffi/);
    expect(code).toBe(1);
  });
});
