/** The networks that socket tests run on. The test process itself steps into a Lab's namespaces. */
import { execFileSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, vi } from 'vitest';
import { lazy } from '../../src/common/runtime.ts';
import { Lab } from '../../bench/lab/lab.ts';
import { ownProcess } from '../../shim/ffi.ts';
import { check } from '../../shim/libc.ts';
import { NO_SLOT, openSocket } from '../../src/socket/index.ts';
import { setOption } from '../../src/socket/kernel/bind.ts';
import { SO_RCVBUFFORCE, SOL_SOCKET } from '../../src/socket/kernel/constants.ts';
import { memoryLink, Stack } from '../../src/stack/index.ts';
import { sha256 } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const CLONE_NEWNET = 0x40000000;
const setns = lazy(() => ownProcess().func('int setns(int, int)'));

function switchTo(fd) {
  check(setns()(fd, CLONE_NEWNET), 'enter a namespace');
  closeSync(fd);
}

/** Moves this thread to `host`, and returns the way back. A socket stays where it was opened. */
export function enter(host) {
  const home = openSync('/proc/thread-self/ns/net');
  switchTo(openSync(`/run/netns/${host.namespace}`));
  return () => switchTo(home);
}

/** Waits, however loaded the machine is, until `condition` holds. */
export function until(condition) {
  return vi.waitUntil(condition, { timeout: 30_000, interval: 2 });
}

/** Keeps this thread, and the programs that it starts, on one core until the test ends. */
function stayOnOneCore() {
  const thread = basename(readlinkSync('/proc/thread-self'));
  const cores = /^Cpus_allowed_list:\s*(\S+)/m.exec(readFileSync('/proc/thread-self/status', 'utf8'))[1];
  execFileSync('taskset', ['-pc', String(parseInt(cores)), thread]);
  onTestFinished(() => void execFileSync('taskset', ['-pc', cores, thread]));
}

class Network {
  bind = openSocket;

  /** Slows the link until the test ends, and returns what changes its rate. */
  limitRate(rate) {
    // A veth hands a packet to the core that dequeued it, so two cores that drain one qdisc reorder them.
    stayOnOneCore();
    const setRate = (to) =>
      this.run(`tc qdisc replace dev ${this.iface} root tbf rate ${to} burst 100k limit 50m`);
    setRate(rate);
    onTestFinished(() => this.run(`tc qdisc del dev ${this.iface} root`));
    return setRate;
  }

  /** Binds a node:dgram socket at the far end, which gathers what it receives in `received`. */
  async farSocket({ address = this.far, port = 0 } = {}) {
    const type = address.includes(':') ? 'udp6' : 'udp4';
    // A look-up that answers at once makes bind synchronous, and so keeps it in the far namespace.
    const socket = createSocket({ type, lookup: (host, family, done) => done(null, host, family) });
    const listening = once(socket, 'listening');
    const leave = this.farHost && enter(this.farHost);
    socket.bind(port, address);
    leave?.();
    await listening;
    onTestFinished(() => socket[Symbol.asyncDispose]());
    socket.setRecvBufferSize(4 << 20);
    const state = Object.getOwnPropertySymbols(socket).find((key) => key.description === 'state symbol');
    setOption(socket[state].handle.fd, SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20);
    const received = [];
    socket.on('message', (data, from) => received.push({ data, ...from }));
    return Object.assign(socket, { received, port: socket.address().port });
  }

  /** It lies below the ephemeral range, so that no bind to port 0 takes it again. */
  async closedPort() {
    const socket = await this.farSocket({ port: 20_000 + (process.pid % 10_000) });
    await socket[Symbol.asyncDispose]();
    return socket.port;
  }

  /** Opens one of our sockets, which gathers copies of what it is handed in `received` and `errors`. */
  async open(options) {
    const socket = await this.bind({ address: this.near, ...options });
    onTestFinished(() => socket.close());
    const received = [];
    const errors = [];
    socket.onBatch = ({ count, bytes, offsets, lengths, peers, ecn }) => {
      for (let i = 0; i < count; i++) {
        received.push({
          data: Buffer.from(bytes.subarray(offsets[i], offsets[i] + lengths[i])),
          peer: peers[i],
          address: peers[i].address,
          port: peers[i].port,
          family: peers[i].family,
          ecn: ecn?.[i],
        });
      }
    };
    socket.onError = (error) => errors.push(error);
    return Object.assign(socket, { received, errors });
  }
}

export function describeOnLoopback(name, address, body) {
  describe(name, () => body(Object.assign(new Network(), { near: address, far: address })));
}

/** Each end is a Stack, new for each test. */
export function describeOnMemoryLink(name, near, far, body) {
  const network = Object.assign(new Network(), { near, far });
  let stacks;
  network.bind = async ({ address, port }) => stacks[Number(address === far)].bind({ address, port });
  network.farSocket = async ({ port } = {}) => {
    const socket = await network.open({ address: far, port });
    const backlog = [];
    socket.onDrain = () => {
      for (; backlog.length > 0 && socket.send(...backlog[0]); backlog.shift()) socket.flush();
    };
    return {
      port: socket.local.port,
      received: socket.received,
      send(data, toPort, address) {
        backlog.push([socket.peer(address, toPort), Buffer.from(data), 0, data.length]);
        socket.onDrain();
      },
      [Symbol.asyncDispose]: async () => socket.close(),
    };
  };
  describe(name, () => {
    beforeEach(() => {
      stacks = memoryLink().map((device, end) => new Stack(device, { address: `${[near, far][end]}/24` }));
      return () => Promise.all(stacks.map((stack) => stack.close()));
    });
    body(network);
  });
}

/** The suite runs as the `near` host of a veth pair. */
export function describeOnVeth(name, body, { programs, ...link } = {}) {
  describeOnLink(name, body, { programs, iface: 'veth-server', connect: (lab) => lab.pair(link) });
}

/** The same, where `near` and `far` are IPv6 addresses. Each end also has fe80::1 or fe80::2, and its IPv4 address. */
export function describeOnIpv6Veth(name, body, { programs = [] } = {}) {
  const connect = (lab) => {
    const hosts = lab.pair();
    [hosts.server, hosts.client].forEach((host, index) => {
      lab.run(host, 'ip', 'address', 'flush', 'dev', host.iface, 'scope', 'link');
      for (const prefix of ['fd77', 'fe80'])
        lab.run(host, 'ip', 'address', 'add', `${prefix}::${index + 1}/64`, 'dev', host.iface, 'nodad');
    });
    return hosts;
  };
  const overIpv6 = (network) => body(Object.assign(network, { near: 'fd77::1', far: 'fd77::2' }));
  describeOnLink(name, overIpv6, { programs, iface: 'veth-server', connect });
}

/** The suite runs as the `server` of the two hosts that `connect` makes, whose interface is `iface`. */
export function describeOnLink(name, body, { programs = [], iface, connect }) {
  describeWith({ root: true, programs: ['ip', ...programs] }, name, () => {
    const network = Object.assign(new Network(), {
      near: '10.77.0.1',
      far: '10.77.0.2',
      iface,
    });
    let leave;
    beforeAll(() => {
      const lab = new Lab();
      network.lab = lab;
      const { server, client } = connect(lab);
      Object.assign(network, { nearHost: server, farHost: client });
      network.run = (command) => lab.run(server, ...command.split(' '));
      network.runFar = (command) => lab.run(client, ...command.split(' '));
      leave = enter(server);
    });
    afterAll(() => {
      leave?.();
      network.lab?.close();
    });
    body(network);
  });
}

export { pattern } from '../support/bytes.ts';

/** Commits `data` in a slot, by the contract's steps. Resolves to how often it had to wait for room. */
export async function put(socket, peer, data, ecn) {
  let slot = socket.reserve(peer);
  let waits = 0;
  while (slot === NO_SLOT) {
    socket.flush();
    slot = socket.reserve(peer);
    if (slot !== NO_SLOT) break;
    waits++;
    await new Promise((resolve) => (socket.onDrain = resolve));
  }
  socket.sendBuffer.set(data, slot);
  socket.commit(data.length, ecn);
  return waits;
}

/** Waits for as many datagrams as are `expected`, and compares them in order. */
export async function expectDatagrams(receiver, expected) {
  await until(() => receiver.received.length >= expected.length);
  const brief = (data) =>
    data.length <= 32 ? Buffer.from(data).toString('hex') : `${data.length}: ${sha256(Buffer.from(data))}`;
  expect(receiver.received.map(({ data }) => brief(data))).toEqual(expected.map(brief));
}
