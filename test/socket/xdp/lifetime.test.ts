/** Opening, closing and being killed, and a link that changes under a socket. */
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished, vi } from 'vitest';
import { FrameMemory, Umem } from '../../../shim/libxdp.ts';
import { XskDevice } from '../../../src/xsk/index.ts';
import { planLayout } from '../../../src/xsk/layout.ts';
import { describeOnVeth, expectDatagrams, pattern, put, until } from '../network.ts';
import { DIST, scratchFolder, start } from '../../support/programs.ts';
import { FUZZ_SCALE } from '../../support/seed.ts';
import { describeWith } from '../../support/requirements.ts';

const XDP = { backend: 'xdp' };
const scratch = scratchFolder();

describeOnVeth(
  'an xdp socket',
  (network) => {
    const attached = () => /prog\/xdp id (\d+)/.exec(network.run(`ip link show ${network.iface}`))?.[1];
    function run(body, prefix = []) {
      const script = `
        import { openSocket } from ${JSON.stringify(join(DIST, 'socket.js'))};
        const open = (more) => openSocket({ backend: 'xdp', address: '${network.near}', port: 7000, ...more });
        ${body}`;
      return start([...prefix, process.execPath, '--input-type=module', '-e', script], {
        host: network.nearHost,
      });
    }
    async function works(socket) {
      const { sentViaKernel, receivedViaKernel } = socket.stats().counters;
      const far = await network.farSocket();
      await put(socket, socket.peer(network.far, far.port), pattern(7));
      socket.flush();
      await expectDatagrams(far, [pattern(7)]);
      socket.received.length = 0;
      far.send(pattern(8), socket.local.port, socket.local.address);
      await expectDatagrams(socket, [pattern(8)]);
      expect(socket.stats().counters).toMatchObject({ sentViaKernel, receivedViaKernel });
    }

    it('leaves nothing attached after kill -9, and a restart works at once', async () => {
      const program = run(`await open(); console.log('open');`);
      await program.prints(/open/);
      expect(attached()).toBeDefined();
      expect(await program.stop('SIGKILL')).toMatchObject({ stderr: '' });
      expect(attached()).toBeUndefined();
      await works(await network.open({ ...XDP, port: 7000 }));
    });

    it("never replaces someone else's program, and says who holds a queue", async () => {
      const program = run(`await open(); console.log('open');`);
      await program.prints(/open/);
      const theirs = attached();
      await expect(network.open(XDP)).rejects.toThrow(/EBUSY \(another one is attached/);
      expect(attached()).toBe(theirs);
      await program.stop();

      const frames = new FrameMemory(1 << 20);
      const umem = new Umem(planLayout(1500, 1, {}), frames);
      frames.release();
      onTestFinished(() => umem.close());
      await until(() => {
        try {
          return umem.bind(network.iface, 0, 'never');
        } catch {
          return false;
        }
      });
      await expect(network.open(XDP)).rejects.toThrow(
        /bind queue 0 of veth-server: EBUSY \(another process holds it/,
      );
      expect(attached()).toBeUndefined();
    });

    it('closes every fd on exec', async () => {
      const list = () => readdirSync('/proc/self/fd');
      const before = list();
      await network.open(XDP);
      const flags = list().flatMap((fd) => {
        try {
          if (before.includes(fd) || !/socket|bpf/.test(readlinkSync(`/proc/self/fd/${fd}`))) return [];
          return parseInt(/flags:\s*(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))[1], 8);
        } catch {
          return [];
        }
      });
      expect(flags.length).toBeGreaterThan(10);
      expect(flags.filter((value) => !(value & 0o2000000))).toEqual([]);
    });

    it('leaks no fd, mapping or memory in 1,000 cycles of a socket, and many of the whole device', async () => {
      const program = run(
        `import { readdirSync, readFileSync } from 'node:fs';
        async function cycle(times) {
          for (let i = 0; i < times; i++) (await open({ port: 0 })).close();
        }
        async function measure(sockets, devices) {
          const keeper = await open();
          await cycle(sockets);
          keeper.close();
          await cycle(devices);
          for (let i = 0; i < 3; i++) await new Promise((resolve) => setTimeout(resolve, 20, gc()));
          const rings = readFileSync('/proc/self/maps', 'utf8').match(/socket:| ---p .* 00:00 0 /g).length;
          const pinned = /VmPin:\\s*(\\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1];
          const { heapUsed, arrayBuffers } = process.memoryUsage();
          return { fds: readdirSync('/proc/self/fd').length, rings, pinned, bytes: heapUsed + arrayBuffers };
        }
        console.log(JSON.stringify([await measure(100, 3), await measure(1000, ${40 * FUZZ_SCALE})]));`,
        ['env', 'NODE_OPTIONS=--expose-gc'],
      );
      const [before, after] = JSON.parse((await program.succeeds()).stdout);
      expect([after.fds, after.pinned]).toEqual([before.fds, before.pinned]);
      // One leak a cycle would be 40 mappings or more, or several megabytes.
      expect(after.rings - before.rings).toBeLessThan(30);
      expect(after.bytes - before.bytes).toBeLessThan(2 << 20);
    });

    it('makes no system call while idle', async () => {
      const socket = await network.open(XDP);
      await works(socket);
      const before = socket.stats().systemCalls;
      const timers = process.getActiveResourcesInfo().filter((name) => name === 'Immediate');
      await sleep(50);
      expect([socket.stats().systemCalls, timers]).toEqual([before, []]);
    });

    it('survives the link going down and up, at either end', async () => {
      const socket = await network.open(XDP);
      await works(socket);
      for (const [ip, { iface }] of [
        [network.run, network.nearHost],
        [network.runFar, network.farHost],
      ]) {
        ip(`ip link set ${iface} down`);
        await put(socket, socket.peer(network.far, 9), pattern(1));
        socket.flush();
        await sleep(20);
        ip(`ip link set ${iface} up`);
        await until(() => network.run(`ip link show ${network.iface}`).includes('state UP'));
        // Until the stack hears that the route is back, the kernel sends for it.
        await vi.waitFor(() => works(socket), { timeout: 20_000 });
      }
    });

    it('follows a new MAC and MTU', async () => {
      const socket = await network.open(XDP);
      network.run(`ip link set ${network.iface} address 02:00:00:00:00:77 mtu 1400`);
      onTestFinished(() => network.run(`ip link set ${network.iface} mtu 1500`));
      network.runFar('ip neighbour flush all');
      await until(() => socket.maxPayload(socket.peer(network.far, 9)) === 1372);
      await works(socket);
    });

    it('reports an interface that is removed, and closes', async () => {
      network.run('ip link add doomed0 up type veth peer name doomed1');
      const socket = await network.open({ ...XDP, iface: 'doomed0', address: undefined });
      network.run('ip link del doomed0');
      await until(() => socket.errors.some(({ code }) => code === 'ENODEV'));
      socket.close();
      expect(socket.stats().datagramsSent).toBe(0);
    });

    it('steps down to skb mode on a driver without XDP, unless a mode is forced', async () => {
      network.run('ip link add bridge0 up type bridge');
      onTestFinished(() => network.run('ip link del bridge0'));
      const options = { ...XDP, iface: 'bridge0', address: undefined };
      await expect(network.open({ ...options, xdpMode: 'native' })).rejects.toThrow(
        /bridge refuses native XDP/,
      );
      expect((await network.open(options)).mode).toBe('skb');
      await expect(network.open({ ...XDP, xdpMode: 'zc' })).rejects.toThrow(/veth has no zero-copy/);
      expect((await network.open(XDP)).mode).toBe('native');
    });

    it('sizes its frames by the MTU, and refuses one that none holds', async () => {
      const setMtu = (mtu) => {
        network.run(`ip link set ${network.iface} mtu ${mtu}`);
        network.runFar(`ip link set ${network.farHost.iface} mtu ${mtu}`);
      };
      onTestFinished(() => setMtu(1500));
      setMtu(9217);
      await expect(network.open(XDP)).rejects.toThrow(/its MTU is 9217, and the limit is (9216|3818)/);
      setMtu(3000);
      const socket = await network.open(XDP);
      (await network.farSocket()).send(pattern(2972), socket.local.port, network.near);
      await expectDatagrams(socket, [pattern(2972)]);
      expect(socket.stats().counters.datagramsReassembled).toBe(0);
    });

    it('names the locked-memory limit when that is the cause', async () => {
      const limited = ['prlimit', '--memlock=1048576', 'setpriv', '--bounding-set=-ipc_lock'];
      const { stdout } = await run(
        'await open().catch(({ message }) => console.log(message))',
        limited,
      ).succeeds();
      expect(stdout).toMatch(
        /^cannot register 12 MiB of UMEM on veth-server: ENOBUFS \(the locked-memory limit is 1 MiB/,
      );
    });

    it.each([
      [{ address: '127.0.0.1' }, /never leaves this host/],
      [{ address: undefined, remote: '127.0.0.1' }, /never leaves this host/],
      [{ iface: 'lo' }, /not Ethernet/],
      [{ ringScale: 1 / 64 }, /ringScale 0.015625 .* fewer than 256/],
      [{ neighbours: { '10.77.0.2': 'nonsense' } }, /the MAC of 10.77.0.2 must be/],
      [{ ownAddress: '10.77.0.9' }, /ownAddress must be an address and a prefix length/],
      [{ pcap: join(scratch, 'absent/x.pcap') }, /absent\/x.pcap/],
    ])('refuses %o, and holds nothing afterwards', async (options, message) => {
      await expect(network.open({ ...XDP, port: 7001, ...options })).rejects.toThrow(message);
      expect(attached()).toBeUndefined();
      expect(network.run('ss -Huln')).toBe('');
    });

    it('as a raw device is harmless after close', async () => {
      const device = await XskDevice.open({ iface: network.iface });
      const frame = device.reserve();
      const unclaim = device.claims.etherType(0x88b5);
      device.close();
      device.memory.fill(1);
      device.commit(frame, 60);
      unclaim();
      device.close();
      expect([device.reserve(), device.flush(), device.receive(() => {}), device.stats().framesSent]).toEqual(
        [-1, true, 0, 0],
      );
      expect(() => device.claims.etherType(1)).toThrow(/EBADF/);
    });
  },
  { programs: ['prlimit', 'setpriv', 'ss'] },
);

describeWith({ programs: ['clang', 'llvm-strip'] }, 'the committed XDP object', () => {
  it('is built from the committed source', async () => {
    const rebuilt = join(scratch, 'rebuilt.o');
    await start(['bpf/build.sh', rebuilt]).succeeds();
    const [committed, fresh] = ['bpf/ringstack.bpf.o', rebuilt].map((path) => readFileSync(path));
    const provenance = (object) => /sha256 (\w+) clang ([^\0]*)/.exec(object.toString('latin1')).slice(1);
    const [hash, compiler] = provenance(committed);
    expect(hash).toBe(createHash('sha256').update(readFileSync('bpf/ringstack.bpf.c')).digest('hex'));
    // Another version of clang gives other bytes.
    if (compiler === provenance(fresh)[1]) expect(fresh.equals(committed)).toBe(true);
  });
});
