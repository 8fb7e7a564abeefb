/** The host changes under an xdp socket and under a kernel socket beside it, which is the reference. */
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished, vi } from 'vitest';
import { describeOnVeth, expectDatagrams, pattern, put, until } from '../network.ts';

const [NEAR, SECOND, FAR, DISTANT, OWNED] = ['10.9.0.1', '10.9.1.1', '10.9.0.2', '10.10.0.1', '10.9.0.50'];
const FAR_MAC = '02:00:00:00:09:02';
const ROUTE = `route add ${DISTANT} via ${FAR}`;

function warnings() {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.map(([, { code }]) => code).filter((code) => code?.startsWith('RINGSTACK'));
}

describeOnVeth('xdp follows the host', (network) => {
  const batch = ({ namespace }, commands) =>
    execFileSync('ip', ['-n', namespace, '-batch', '-'], { input: commands.join('\n'), encoding: 'utf8' });
  const near = (...commands) => batch(network.nearHost, commands);
  const far = (...commands) => batch(network.farHost, commands);

  /** A link of the test's own, from near0 to far0. */
  async function cable() {
    near(
      `link add near0 up type veth peer name far0 address ${FAR_MAC} netns ${network.farHost.namespace}`,
      `address add ${NEAR}/24 dev near0`,
      `address add ${SECOND}/24 dev near0`,
    );
    far(
      'link set far0 up',
      ...[`${FAR}/16`, DISTANT, 'fe80::2/64 nodad'].map((it) => `address add ${it} dev far0`),
    );
    onTestFinished(() => {
      near(
        'rule flush',
        'rule add pref 32766 table main',
        'route flush type blackhole',
        'route flush type prohibit',
      );
      if (far('link show').includes('far0')) far('link del far0');
    });
    await until(() => near('link show near0').includes('state UP'));
    return network.farSocket({ address: '0.0.0.0', port: 9000 });
  }

  const open = (backend, options) =>
    network.open({ backend, address: '0.0.0.0', ...(backend === 'xdp' && { iface: 'near0' }), ...options });

  /** One datagram each way. `sent` is the source that the far end saw, or else an error's code. */
  async function observe(socket, peer, remote, at) {
    const { sentViaKernel, receivedViaKernel } = socket.stats().counters;
    socket.errors.length = socket.received.length = 0;
    const mark = String(performance.now());
    await put(socket, peer, Buffer.from(mark));
    socket.flush();
    remote.send(mark, socket.local.port, at, () => {});
    const find = ({ received }) => received.find(({ data }) => String(data) === mark);
    const sent = () => find(remote)?.address ?? socket.errors.find(({ unsent }) => unsent)?.code;
    for (let turn = 0; turn < 20 && !(sent() && find(socket)); turn++) await sleep(2);
    const { counters } = socket.stats();
    const bypassed =
      counters.sentViaKernel === sentViaKernel && counters.receivedViaKernel === receivedViaKernel;
    return { sent: sent() ?? 'lost', heard: find(socket) !== undefined, bypassed };
  }

  const WORKS = { sent: NEAR, heard: true, bypassed: true };
  const refused = (sent, heard = true) => ({ sent, heard });
  const flood = Array.from({ length: 3000 }, (_, n) => `route add 10.20.${n >> 8}.${n & 255} dev near0`);

  /** Each step is commands, for the far end if they start with `far`, and what must then be seen. */
  const CHANGES = {
    'the bound address goes and comes back': {
      address: SECOND,
      at: SECOND,
      steps: [
        [
          [
            `far neighbour replace ${SECOND} lladdr 02:00:00:00:09:01 dev far0`,
            'link set near0 address 02:00:00:00:09:01',
            'far neighbour flush all',
          ],
          { ...WORKS, sent: SECOND },
        ],
        [[`address del ${SECOND}/24 dev near0`], refused('ENETUNREACH', false)],
        [[`address add ${SECOND}/24 dev near0`], { ...WORKS, sent: SECOND }],
      ],
    },
    'a wildcard socket is renumbered': {
      at: '10.9.0.7',
      steps: [
        [['address flush dev near0', 'address add 10.9.0.7/24 dev near0'], { ...WORKS, sent: '10.9.0.7' }],
      ],
    },
    'the link goes down, is renamed and comes up': {
      steps: [
        [['link set near0 down'], refused('ENETUNREACH', false)],
        [['link set near0 name renamed0', 'link set renamed0 up'], WORKS],
      ],
    },
    'the carrier goes and comes': {
      steps: [
        [['far link set far0 down'], refused('lost', false)],
        [['far link set far0 up'], WORKS],
      ],
    },
    'routes come, change and go': {
      to: DISTANT,
      steps: [
        [[], refused('ENETUNREACH')],
        [[ROUTE], WORKS],
        [[`route replace ${DISTANT} via ${FAR} src ${SECOND}`], { ...WORKS, sent: SECOND }],
        [[`route replace prohibit ${DISTANT}`], refused('EACCES')],
        [[`route replace ${DISTANT} via inet6 fe80::2 dev near0 src ${NEAR}`], { ...WORKS, bypassed: false }],
      ],
    },
    'a next-hop object changes': {
      to: DISTANT,
      steps: [
        [['nexthop add id 1 via 10.9.0.99 dev near0', `route add ${DISTANT} nhid 1`], refused('lost')],
        [[`nexthop replace id 1 via ${FAR} dev near0`], WORKS],
        [['nexthop del id 1'], refused('ENETUNREACH')],
      ],
    },
    'rules select by source and by port': {
      address: NEAR,
      to: DISTANT,
      steps: [
        [[`${ROUTE} table 7`], refused('ENETUNREACH')],
        [[`rule add pref 20 from ${NEAR} table 7`], WORKS],
        [['rule add pref 11 ipproto udp dport 9001 prohibit'], WORKS],
        [['rule add pref 10 ipproto udp dport 9000 prohibit'], refused('EACCES')],
      ],
    },
    "a neighbour's entry is wrong, and then removed": {
      steps: [
        [[`neighbour replace ${FAR} lladdr 02:00:00:00:09:99 dev near0`], refused('lost')],
        [[`neighbour del ${FAR} dev near0`], WORKS],
      ],
    },
    'notices are lost': {
      steps: [
        [[`neighbour replace ${FAR} lladdr 02:00:00:00:09:99 dev near0`], refused('lost')],
        [
          [
            `neighbour replace ${FAR} lladdr 02:00:00:00:09:98 dev near0`,
            ...flood,
            `neighbour replace ${FAR} lladdr ${FAR_MAC} dev near0`,
            `route add ${FAR} dev near0 src ${SECOND}`,
          ],
          { ...WORKS, sent: SECOND },
        ],
      ],
    },
    'the interface is deleted, and another takes its place': {
      steps: [
        [['link del near0'], refused('ENETUNREACH', false)],
        [['cable'], { ...WORKS, bypassed: false }],
      ],
    },
  };

  it.each(Object.entries(CHANGES))('as a kernel socket does when %s', async (_, change) => {
    const { address = '0.0.0.0', to = FAR, at = NEAR, steps } = change;
    let remote = await cable();
    const sockets = [await open('kernel', { address }), await open('xdp', { address })];
    // The peers are made and used first, so that they have something to forget.
    const peers = sockets.map((socket) => socket.peer(to, remote.port));
    for (const [index, socket] of sockets.entries()) await observe(socket, peers[index], remote, NEAR);

    for (const [commands, { bypassed, ...expected }] of steps) {
      if (commands[0] === 'cable') {
        await remote[Symbol.asyncDispose]();
        remote = await cable();
      } else near(...commands.filter((command) => !command.startsWith('far ')));
      for (const command of commands) if (command.startsWith('far ')) far(command.slice(4));
      await vi.waitFor(
        async () => {
          expect(await observe(sockets[0], peers[0], remote, at), 'kernel').toMatchObject(expected);
          const wanted = bypassed === undefined ? expected : { ...expected, bypassed };
          expect(await observe(sockets[1], peers[1], remote, at), 'xdp').toMatchObject(wanted);
        },
        { timeout: 10_000, interval: 5 },
      );
    }
  });

  it('answers from the address that was asked, also by way of the kernel', async () => {
    const remote = await cable();
    near(`route add ${FAR} via inet6 fe80::2 dev near0 src ${NEAR}`);
    far(`neighbour replace ${SECOND} lladdr ${/ether (\S+)/.exec(near('link show near0'))[1]} dev far0`);
    for (const [index, socket] of [await open('kernel'), await open('xdp')].entries()) {
      remote.send('?', socket.local.port, SECOND);
      await until(() => socket.received.length === 1);
      await put(socket, socket.received[0].peer, pattern(1));
      socket.flush();
      await until(() => remote.received.length > index);
    }
    expect(remote.received.map(({ address }) => address)).toEqual([SECOND, SECOND]);
  });

  it('carries every size while the MTU goes up past its frames, and down', async () => {
    const remote = await cable();
    const given = warnings();
    const sockets = [await open('kernel'), await open('xdp')];
    for (const mtu of [3000, 600]) {
      far(`link set far0 mtu ${mtu}`);
      near(`link set near0 mtu ${mtu}`);
      const datagrams = [500, 1700, 2500, 3100].map((size) => pattern(size));
      for (const socket of sockets) {
        for (const data of datagrams) {
          remote.received.length = socket.received.length = 0;
          remote.send(data, socket.local.port, NEAR);
          await expectDatagrams(socket, [data]);
          socket.send(socket.peer(FAR, remote.port), data, 0, data.length);
          socket.flush();
          await expectDatagrams(remote, [data]);
        }
      }
    }
    expect(sockets.map((socket) => socket.maxPayload(socket.peer(FAR, 9)))).toEqual([572, 572]);
    expect(given()).toEqual(['RINGSTACK_MTU_RAISED']);
  });

  it('hears on more addresses than the XDP program can list, and says so', async () => {
    const remote = await cable();
    const given = warnings();
    const early = await open('xdp');
    const added = Array.from({ length: 1100 }, (_, n) => `10.9.${100 + (n >> 7)}.${1 + (n & 127)}`);
    near(...added.map((address) => `address add ${address}/32 dev near0`));
    for (const socket of [early, await open('xdp')]) {
      for (const address of [NEAR, added.at(-1)]) remote.send(pattern(9), socket.local.port, address);
      await expectDatagrams(socket, [pattern(9), pattern(9)]);
      expect(socket.stats().counters.receivedViaKernel).toBe(1);
    }
    expect(given()).toEqual(['RINGSTACK_CLAIMS_FULL']);
  });

  it.each(['link set near0 down', 'link del near0'])(
    'never holds a sender back after `%s`',
    async (command) => {
      const remote = await cable();
      const socket = await open('xdp', { ringScale: 1 / 8 });
      const peer = socket.peer(FAR, remote.port);
      await put(socket, peer, pattern(1));
      socket.flush();
      await until(() => remote.received.length === 1);
      near(command);
      // More than the ring holds, before any notice can be read.
      for (let count = 0; count < 600; count++) expect(await put(socket, peer, pattern(1))).toBe(0);
      expect(socket.stats().drops.framesRefused).toBeGreaterThan(0);
    },
  );

  it('lets go of an interface that moves away, says so once, and opens it anew when it is back', async () => {
    const remote = await cable();
    const socket = await open('xdp');
    near(`link set near0 netns ${network.farHost.namespace}`);
    far(`link set near0 netns ${network.nearHost.namespace}`);
    near('link set near0 up', `address add ${NEAR}/24 dev near0`);
    const second = await open('xdp');
    for (const [each, bypassed] of [
      [second, true],
      [socket, false],
    ]) {
      if (!bypassed) expect(each.errors.map(({ code }) => code)).toEqual(['ENODEV']);
      const peer = each.peer(FAR, remote.port);
      await vi.waitFor(
        async () => expect(await observe(each, peer, remote, NEAR)).toEqual({ ...WORKS, bypassed }),
        10_000,
      );
    }
  });

  it('hears a veth peer through a bridge, and warns if told not to take its checksums', async () => {
    const remote = await cable();
    const given = warnings();
    near(
      'link add bridge0 up type bridge',
      'link set near0 master bridge0',
      'address flush dev near0',
      `address add ${NEAR}/24 dev bridge0`,
    );
    onTestFinished(() => near('link del bridge0'));
    const socket = await open('xdp', { iface: 'bridge0' });
    await vi.waitFor(
      async () => expect(await observe(socket, socket.peer(FAR, remote.port), remote, NEAR)).toEqual(WORKS),
      10_000,
    );
    socket.close();
    const strict = await open('xdp', { iface: 'bridge0', partialChecksums: false });
    remote.send('x', strict.local.port, NEAR);
    await until(() => given().includes('RINGSTACK_PARTIAL_CHECKSUMS'));
  });

  it('announces an owned address after a new MAC and a flap, and warns if the host takes it', async () => {
    await cable();
    const given = warnings();
    const socket = await open('xdp', { ownAddress: `${OWNED}/24` });
    far(`neighbour replace ${OWNED} lladdr 02:00:00:00:09:99 dev far0 nud stale`);
    const announced = () => socket.stats().counters.arpRequestsSent;
    near('link set near0 address 02:00:00:00:09:78');
    await until(() => far(`neighbour show ${OWNED}`).includes('02:00:00:00:09:78'));
    const before = announced();
    far('link set far0 down', 'link set far0 up');
    // One more would be only the repeat of the last.
    await until(() => announced() >= before + 2);
    near(`address add ${OWNED}/24 dev near0`);
    await until(() => given().includes('RINGSTACK_ADDRESS_CONFLICT'));
  });

  it("routes an owned address by its gateway, unless the host's route is closer", async () => {
    const remote = await cable();
    const socket = await open('xdp', { ownAddress: `${OWNED}/24`, gateway: FAR });
    const peer = socket.peer(DISTANT, remote.port);
    for (const [command, sent] of [
      ['route add default via 10.9.0.99', OWNED],
      [`route add ${DISTANT} via 10.9.0.99`, 'lost'],
      [`route replace blackhole ${DISTANT}`, 'ENETUNREACH'],
    ]) {
      near(command);
      await sleep(5);
      await vi.waitFor(
        async () => expect(await observe(socket, peer, remote, OWNED)).toMatchObject({ sent }),
        10_000,
      );
    }
  });
});
