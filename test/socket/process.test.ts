/** What only a whole process shows: when it ends, what a thrown exception does, and life without koffi. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { DIST, makeCertificate, scratchFolder, start } from '../support/programs.ts';
import { describeOnVeth, expectDatagrams, until } from './network.ts';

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

  it('has sent what a connected socket was given as the process ends, even to a new neighbour', async () => {
    const far = await network.farSocket();
    network.run(`ip neighbour flush dev ${network.iface}`);
    await run(`
      process.on('exit', () => socket.send('early handler'));
      socket.connect(${far.port}, '${network.far}', () => {
        process.on('exit', () => socket.send('late handler'));
        socket.send('before');
        process.exit();
      });`).succeeds();
    await expectDatagrams(
      far,
      ['before', 'early handler', 'late handler'].map((text) => Buffer.from(text)),
    );
  });

  it('gives back all that a worker held, however the worker ends', async () => {
    const worker = `
      const { parentPort, workerData: ending } = require('node:worker_threads');
      import(${JSON.stringify(module)}).then(({ createSocket }) => {
        const socket = createSocket('udp4', (message) => {
          socket.send(message, 7000, '${network.near}');
          if (ending === 'unref') socket.unref();
          if (ending === 'exit') process.exit();
          if (ending === 'throw') throw new Error('on purpose');
          parentPort.postMessage('busy');
        }).bind(7000, '${network.near}', () => socket.send('x', 7000, '${network.near}'));
      });`;
    const program = run(`
      const { Worker } = await import('node:worker_threads');
      const { readdirSync } = await import('node:fs');
      const counts = new Set();
      for (const ending of ['terminate', 'unref', 'exit', 'throw', 'terminate']) {
        const worker = new Worker(${JSON.stringify(worker)}, { eval: true, execArgv: [], workerData: ending });
        worker.on('error', ({ message }) => console.log(message));
        if (ending === 'terminate') worker.once('message', () => worker.terminate());
        await new Promise((resolve) => worker.on('exit', resolve));
        console.log(ending);
        counts.add(readdirSync('/proc/self/fd').length);
      }
      console.log(counts.size);`);
    expect((await program.succeeds()).stdout).toBe(
      'terminate\nunref\nexit\non purpose\nthrow\nterminate\n1\n',
    );
  });

  it('serves from a worker, and survives process.exit beside it', async () => {
    const worker = `import(${JSON.stringify(module)}).then(({ createSocket }) => {
      const { parentPort } = require('node:worker_threads');
      const socket = createSocket('udp4', () => parentPort.postMessage(0));
      socket.bind(() => parentPort.postMessage(socket.address().port));
    });`;
    const program = run(`
      const { Worker } = await import('node:worker_threads');
      new Worker(${JSON.stringify(worker)}, { eval: true, execArgv: [] })
        .on('message', (port) => (port ? console.log('port', port) : process.exit(7)));`);
    await sendTo(program, ...'x'.repeat(200));
    expect(await program.exited).toMatchObject({ code: 7, stderr: '' });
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

describeOnVeth(
  'the xdp back end as a thread ends',
  (network) => {
    const run = (script) => node(script, { host: network.nearHost, env: { RINGSTACK_BACKEND: 'xdp' } });

    it.each(['kernel', 'own'])(
      'waits at exit for a neighbour that answers late, with arp: %s',
      async (arp) => {
        const far = await network.farSocket();
        network.run(`ip neighbour flush dev ${network.iface}`);
        // On this slow link the neighbour's answer queues behind the broadcasts below.
        network.runFar('tc qdisc add dev veth-client root tbf rate 80kbit burst 1600 limit 100000');
        onTestFinished(() => network.runFar('tc qdisc del dev veth-client root'));
        const program = run(`
        import { openSocket } from ${JSON.stringify(join(DIST, 'socket.js'))};
        const socket = await openSocket({ address: '${network.near}', arp: '${arp}' });
        process.on('SIGUSR2', () => {
          socket.send(socket.peer('${network.far}', ${far.port}), Buffer.from('a'), 0, 1);
          socket.flush();
          process.exit();
        });
        console.log('ready');`);
        await program.prints(/ready/);
        far.setBroadcast(true);
        for (let i = 0; i < 4; i++)
          await new Promise((sent) => far.send(Buffer.alloc(1000), 9, '10.77.0.255', sent));
        program.stop('SIGUSR2');
        await program.succeeds();
        await expectDatagrams(far, [[97]]);
      },
    );

    it('lets an HTTP/3 server be terminated during a download, and started again', async () => {
      const { cert, key } = makeCertificate(scratch, 'worker');
      const http3 = JSON.stringify(join(DIST, 'http3.js'));
      const worker = `import(${http3}).then(async ({ serve, generatedFiles }) => {
        const { parentPort, workerData } = require('node:worker_threads');
        await serve({ ...workerData, hostname: '${network.near}', port: 4433, onRequest: generatedFiles() });
        parentPort.postMessage('listening');
      });`;
      const program = run(`
        import { once } from 'node:events';
        import { readFileSync } from 'node:fs';
        import { Worker } from 'node:worker_threads';
        import { fetch } from ${http3};
        const [cert, key] = ${JSON.stringify([cert, key])}.map((path) => readFileSync(path, 'utf8'));
        const start = () => new Worker(${JSON.stringify(worker)}, { eval: true, execArgv: [], workerData: { cert, key } });
        const first = start();
        await once(first, 'message');
        const { body } = await fetch('https://${network.near}:4433/file-1G', { ca: cert, backend: 'kernel' });
        await body.getReader().read();
        await first.terminate();
        console.log(...(await once(start(), 'message')));
        process.exit();`);
      expect(await program.succeeds()).toMatchObject({ stdout: 'listening\n', stderr: '' });
    });
  },
  { programs: ['tc', 'openssl'] },
);

describe('with koffi unable to load', () => {
  const preload = join(scratch, 'no-addons.cjs');
  writeFileSync(preload, `process.dlopen = () => { throw new Error('no addons here'); };`);
  const flags = ['--require', preload];

  it('openSocket and ringstack/dgram talk over the dgram back end, and warn once', async () => {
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
    const { stdout, stderr } = await node(script, { flags }).succeeds();
    expect(stdout).toBe('dgram hello\n');
    expect(stderr.match(/RINGSTACK_BACKEND_FALLBACK.*cannot load koffi/g)).toHaveLength(1);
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
