/** Rows of dgram.test.ts's table: multicast, which stays on the veth pair. */
import nodeDgram from 'node:dgram';
import { once } from 'node:events';
import { expect, it, onTestFinished } from 'vitest';
import { expectDatagrams, pattern, until } from '../socket/network.ts';

const texts = (...all) => all.map((text) => Buffer.from(text));

function groupTools(network, { create, family, any, options }) {
  const ipv6 = family === 'IPv6';
  const [group, otherGroup] = ipv6 ? ['ff35::77:1', 'ff35::77:2'] : ['232.77.0.1', '232.77.0.2'];
  const via = ipv6 ? `::%${network.iface}` : network.near;
  // IPv6 has a route for groups on the far host's one link.
  const farVia = ipv6 ? undefined : network.far;

  async function listen(socket, port, address) {
    socket.received = [];
    socket.on('message', (data, from) => socket.received.push({ data, from }));
    await once(socket.bind(port, address), 'listening');
    return Object.assign(socket, { port: socket.address().port });
  }
  const open = (more, port = 0, address = any) => listen(create(more), port, address);
  async function member(...args) {
    const socket = await open(...args);
    socket.addMembership(group, via);
    return socket;
  }
  /** A socket of Node's own, on this host. */
  async function neighbour(port) {
    const socket = nodeDgram.createSocket({ type: options.type, reuseAddr: true });
    onTestFinished(() => socket[Symbol.asyncDispose]());
    (await listen(socket, port, any)).addMembership(group, via);
    return socket;
  }
  async function farSender() {
    const far = await network.farSocket();
    if (farVia) far.setMulticastInterface(farVia);
    return far;
  }
  async function farMember() {
    const far = await network.farSocket({ address: any });
    far.addMembership(group, farVia);
    return far;
  }
  return { ipv6, group, otherGroup, via, open, member, neighbour, farSender, farMember };
}

export function inGroups(network, tools) {
  const { ipv6, group, otherGroup, via, open, member, neighbour, farSender, farMember } = groupTools(
    network,
    tools,
  );
  const { create, any } = tools;
  const stranger = ipv6 ? 'fd77::9' : '10.77.0.9';

  it('hears a group between joining and leaving it, and answers its sender', async () => {
    const [socket, far] = [await member(), await farSender()];
    far.send('other', socket.port, otherGroup);
    const datagrams = [pattern(10), pattern(5000)];
    for (const data of datagrams) far.send(data, socket.port, group);
    await expectDatagrams(socket, datagrams);
    const { from } = socket.received.splice(0)[0];
    expect(from).toMatchObject({ address: network.far, port: far.port });
    socket.send('answer', from.port, from.address);
    await expectDatagrams(far, texts('answer'));

    socket.dropMembership(group, via);
    far.send('late', socket.port, group);
    far.send('direct', socket.port, network.near);
    await expectDatagrams(socket, texts('direct'));
  });

  it("hears only the group when it is bound to the group's address", async () => {
    const [socket, far] = [await member({}, 0, group), await farSender()];
    far.send('direct', socket.port, network.near);
    far.send('group', socket.port, group);
    await expectDatagrams(socket, texts('group'));
  });

  it('hears only the sources that it names', async () => {
    const [socket, far] = [await open(), await farSender()];
    const heard = [];
    async function expectToHear(isHeard) {
      far.send('group', socket.port, group);
      far.send('direct', socket.port, network.near);
      heard.push(...(isHeard ? ['group', 'direct'] : ['direct']));
      await expectDatagrams(socket, texts(...heard));
    }
    socket.addSourceSpecificMembership(stranger, group, via);
    await expectToHear(false);
    socket.addSourceSpecificMembership(network.far, group, via);
    await expectToHear(true);
    socket.dropSourceSpecificMembership(network.far, group, via);
    await expectToHear(false);
    socket.dropSourceSpecificMembership(stranger, group, via);
    await expectToHear(false);
    socket.addMembership(group, via);
    await expectToHear(true);
  });

  it.each(['before', 'after'])('shares a group with a socket of the host that joined %s it', async (when) => {
    const far = await farSender();
    const earlier = when === 'before' ? await neighbour(0) : undefined;
    const socket = await member({ reuseAddr: true }, earlier?.port);
    const other = earlier ?? (await neighbour(socket.port));
    const datagrams = [pattern(1), pattern(3000), pattern(1400)];
    for (const data of datagrams) far.send(data, socket.port, group);
    await until(() => other.received.length >= 3 && socket.received.length >= 3);
    for (const { received } of [socket, other])
      expect(received.map(({ data }) => data.length).sort()).toEqual([1, 1400, 3000]);
  });

  it('shares a group with another of its own kind', async () => {
    const [first, far] = [await member({ reuseAddr: true }), await farSender()];
    const second = await member({ reuseAddr: true }, first.port);
    far.send('a', first.port, group);
    for (const socket of [first, second]) await expectDatagrams(socket, texts('a'));
  });

  it('sends to a group, and to its members on this host unless told not to', async () => {
    const far = await farMember();
    const local = await member({}, far.port);
    const socket = await open();
    expect(socket.setMulticastInterface(via)).toBeUndefined();
    const send = (text) => new Promise((resolve) => socket.send(text, far.port, group, resolve));
    await Promise.all(['aa', 'bb'].map(send));
    expect(socket.setMulticastLoopback(false)).toBe(false);
    await send('c');
    socket.setMulticastLoopback(true);
    await send('d');
    await expectDatagrams(far, texts('aa', 'bb', 'c', 'd'));
    await expectDatagrams(local, texts('aa', 'bb', 'd'));
  });

  it('sends to a group with a TTL of 1, or the one that is set', async () => {
    const [socket, far] = [await open(), await farMember()];
    const ttl = ipv6 ? 'ip6 hoplimit' : 'ip ttl';
    const rules = [1, 9].map((value) => `udp dport ${far.port} ${ttl} ${value} counter;`).join(' ');
    network.runFar(`nft table inet hops { chain in { type filter hook input priority 0; ${rules} }; }`);
    onTestFinished(() => network.runFar('nft delete table inet hops'));
    socket.setMulticastInterface(via);
    await new Promise((resolve) => socket.send('a', far.port, group, resolve));
    expect(socket.setMulticastTTL(9)).toBe(9);
    socket.send('b', far.port, group);
    await expectDatagrams(far, texts('a', 'b'));
    expect(network.runFar('nft list table inet hops').match(/(?<=packets )\d+/g)).toEqual(['1', '1']);
  });

  it('binds by itself to join', async () => {
    const socket = create();
    socket.addMembership(group, via);
    await until(() => network.run(`ip maddress show dev ${network.iface}`).includes(group));
    expect(socket.address()).toMatchObject({ address: any, port: expect.any(Number) });
  });

  it('names what is wrong with a multicast call', async () => {
    const socket = await member();
    const calls = [
      ['addMembership', [], 'ERR_MISSING_ARGS'],
      ['addMembership', ['nonsense'], 'EINVAL'],
      ['addMembership', [network.far, via], 'EINVAL'],
      ['addMembership', [group, 'eth0'], 'EINVAL'],
      ['addMembership', [group, via], 'EADDRINUSE'],
      ['dropMembership', [otherGroup, via], 'EADDRNOTAVAIL'],
      ['addSourceSpecificMembership', [0, group], 'ERR_INVALID_ARG_TYPE'],
      ['addSourceSpecificMembership', ['nonsense', group], 'EINVAL'],
      ['dropSourceSpecificMembership', [stranger], 'ERR_INVALID_ARG_TYPE'],
      ['dropSourceSpecificMembership', [stranger, otherGroup, via], 'EINVAL'],
      ['setMulticastInterface', [], 'ERR_INVALID_ARG_TYPE'],
      ['setMulticastInterface', ['nonsense'], 'EINVAL'],
      ['setMulticastTTL', ['1'], 'ERR_INVALID_ARG_TYPE'],
      ['setMulticastTTL', [256], 'EINVAL'],
      ...(ipv6 ? [] : [['addMembership', [otherGroup, stranger], 'ENODEV']]),
    ];
    for (const [name, args, code] of calls) {
      const fields = code.startsWith('ERR') ? { code } : { code, syscall: name, message: `${name} ${code}` };
      expect(() => socket[name](...args), `${name}(${args})`).toThrow(expect.objectContaining(fields));
    }
    expect(() => create().setMulticastTTL(2)).toThrow('setMulticastTTL EBADF');
    socket.close();
    expect(() => socket.addMembership(group)).toThrow('Not running');
  });
}

export function groupsOnXdp(network, tools) {
  const { ipv6, group, via, open, member, neighbour, farSender } = groupTools(network, tools);
  const viaKernel = (socket) => socket.stats().counters.receivedViaKernel;

  it.each([{}, { reuseAddr: true }])(
    'a lone member with %o hears by AF_XDP, fragments too',
    async (options) => {
      const [socket, far] = [await member(options), await farSender()];
      const datagrams = [pattern(100), pattern(4000)];
      for (const data of datagrams) far.send(data, socket.port, group);
      await expectDatagrams(socket, datagrams);
      expect(viaKernel(socket)).toBe(0);
    },
  );

  it('a port that is not shared keeps AF_XDP, whoever joins on another', async () => {
    const [socket, other, far] = [await member(), await neighbour(0), await farSender()];
    for (const { port } of [socket, other]) far.send('a', port, group);
    for (const each of [socket, other]) await expectDatagrams(each, texts('a'));
    expect(viaKernel(socket)).toBe(0);
  });

  it('gives a group up without losing a datagram, and takes it back', async () => {
    const [socket, far] = [await member({ reuseAddr: true }), await farSender()];
    const other = await neighbour(socket.port);
    const datagrams = Array.from({ length: 40 }, (_, index) => pattern(100, index));
    for (const data of datagrams) far.send(data, socket.port, group);
    for (const each of [socket, other]) await expectDatagrams(each, datagrams);
    expect(viaKernel(socket)).toBe(40);

    other.close();
    await until(() => {
      far.send('again', socket.port, group);
      return socket.received.length > viaKernel(socket);
    });
  });

  it('leaves a group to a socket that was bound first and joins last, until it closes', async () => {
    const [older, far] = [await open({ reuseAddr: true, backend: 'dgram' }), await farSender()];
    const socket = await member({ reuseAddr: true }, older.port);
    older.addMembership(group, via);
    far.send('a', socket.port, group);
    for (const each of [socket, older]) await expectDatagrams(each, texts('a'));
    older.close();
    await until(() => {
      far.send('again', socket.port, group);
      return socket.received.length > viaKernel(socket);
    });
  });

  it("bound to a group's address, yields to a newer socket on every address", async () => {
    const [socket, far] = [await member({ reuseAddr: true }, 0, group), await farSender()];
    const other = await neighbour(socket.port);
    far.send('a', socket.port, group);
    for (const each of [socket, other]) await expectDatagrams(each, texts('a'));
  });

  it('refuses to join with an address of its own', async () => {
    const socket = tools.create({ ownAddress: ipv6 ? 'fd77::9/64' : '10.77.0.9/24' });
    await once(socket.bind(), 'listening');
    expect(() => socket.addMembership(group, via)).toThrow(/ownAddress cannot join/);
  });
}
