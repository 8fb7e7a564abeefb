/** Traffic control and capture on real xdp sockets, with the kernel's UDP at the far end. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { NO_SLOT } from '../../src/socket/index.ts';
import { describeOnVeth, expectDatagrams, pattern, put, until } from '../socket/network.ts';
import { scratchFolder } from '../support/programs.ts';

const folder = scratchFolder();
const PAYLOAD = 1472;
const FRAME_BITS = 1514 * 8;

describeOnVeth(
  'a qdisc on veth',
  (network) => {
    /** A socket that has already resolved its neighbour. */
    async function sender(far, options) {
      const socket = await network.open({ backend: 'xdp', ...options });
      const peer = socket.peer(network.far, far.port);
      await put(socket, peer, Buffer.from('hello'));
      socket.flush();
      await until(() => far.received.length === 1);
      far.received.length = 0;
      return { socket, peer };
    }

    /** Sends until it meets back-pressure, and returns how many that took. */
    function fill({ socket, peer }) {
      for (let count = 0; count < 10_000; count++) {
        if (socket.reserve(peer) === NO_SLOT) socket.flush();
        if (socket.reserve(peer) === NO_SLOT) return count;
        socket.commit(PAYLOAD);
      }
      throw new Error('there was no back-pressure');
    }

    it('keeps to its rate, and with fifo loses nothing', async () => {
      const far = await network.farSocket();
      const { socket, peer } = await sender(far, { qdisc: { type: 'fifo', rate: 40e6, limit: 128 } });
      const datagrams = Array.from({ length: 1000 }, (_, index) => pattern(PAYLOAD, index));
      const start = performance.now();
      let waits = 0;
      for (const data of datagrams) waits += await put(socket, peer, data);
      socket.flush();
      await until(() => far.received.length === 1000);
      // A busy machine can only make it slower.
      expect(performance.now() - start).toBeGreaterThan((999 * FRAME_BITS) / 40e3 - 4);
      expect(waits).toBeGreaterThan(0);
      await expectDatagrams(far, datagrams);
    });

    it("lets a sparse socket's datagram wait behind a tenth as many with fq_codel as with fifo", async () => {
      async function datagramsAhead(type) {
        const far = await network.farSocket();
        const qdisc = { type, rate: 20e6, flows: 65_536 };
        const [bulk, sparse] = [await sender(far, { qdisc }), await sender(far, { qdisc })];
        const offered = fill(bulk);
        const alreadySent = offered - bulk.socket.stats().counters.qdiscBacklog;
        expect(await put(sparse.socket, sparse.peer, Buffer.from('now'))).toBe(0);
        sparse.socket.flush();
        const position = () => far.received.findIndex(({ data }) => data.length === 3);
        await until(() => position() >= 0);
        for (const { socket } of [bulk, sparse]) socket.close();
        await until(() => !network.run(`ip link show ${network.iface}`).includes('xdp'));
        return position() - alreadySent;
      }
      const fifo = await datagramsAhead('fifo');
      expect(fifo).toBeGreaterThan(400);
      expect(await datagramsAhead('fq_codel')).toBeLessThan(fifo / 10);
    });

    it('counts what CoDel drops, and delivers all the rest', async () => {
      const far = await network.farSocket();
      const bulk = await sender(far, { qdisc: { rate: 20e6, intervalMs: 20 } });
      const offered = fill(bulk);
      await until(() => far.received.length + bulk.socket.stats().drops.qdiscCodelDrops === offered);
      expect(bulk.socket.stats().drops.qdiscCodelDrops).toBeGreaterThan(0);
    });

    it('carries a datagram of more fragments than its limit', async () => {
      const far = await network.farSocket();
      const { socket, peer } = await sender(far, { qdisc: { type: 'fifo', rate: 20e6, limit: 16 } });
      expect(socket.send(peer, pattern(65_507), 0, 65_507)).toBe(true);
      socket.flush();
      await expectDatagrams(far, [pattern(65_507)]);
    });

    it('without a rate drops nothing from a batch that is larger than its limit', async () => {
      const far = await network.farSocket();
      const { socket, peer } = await sender(far, { qdisc: { limit: 64 } });
      const datagrams = [1, 2, 3].map((seed) => pattern(65_507, seed));
      for (const data of datagrams) expect(socket.send(peer, data, 0, data.length)).toBe(true);
      socket.flush();
      expect(socket.stats().drops.qdiscOverlimitDrops).toBe(0);
      await expectDatagrams(far, datagrams);
    });

    it('still sends what was flushed before close', async () => {
      const far = await network.farSocket();
      const bulk = await sender(far, { qdisc: { type: 'fifo', rate: 20e6, limit: 256 } });
      const offered = fill(bulk);
      bulk.socket.close();
      await until(() => far.received.length === offered);
    });

    it('shows in a capture with both directions, in the order that they had on the wire', async () => {
      const far = await network.farSocket();
      const pcap = join(folder, 'veth.pcap');
      const { socket, peer } = await sender(far, { pcap, qdisc: { rate: 1e6 } });
      far.send(pattern(7), socket.local.port, network.near);
      await until(() => socket.received.length === 1);
      await put(socket, peer, pattern(PAYLOAD));
      socket.flush();
      await until(() => far.received.length === 1);
      const args = '-Y udp -T fields -e ip.src -e udp.length'.split(' ');
      const rows = execFileSync('tshark', ['-r', pcap, ...args], { encoding: 'utf8', stdio: 'pipe' });
      expect(rows).toBe(`${network.near}\t13\n${network.far}\t15\n${network.near}\t1480\n`);
    });

    it('leaves the interface free after a bad option or capture path', async () => {
      const open = (options) => network.open({ backend: 'xdp', ...options });
      await expect(open({ qdisc: { rate: 'fast' } })).rejects.toThrow(/qdisc.rate must be/);
      await expect(open({ pcap: join(folder, 'absent/x') })).rejects.toThrow(/cannot write the capture/);
      expect(network.run(`ip link show ${network.iface}`)).not.toContain('xdp');
    });
  },
  { programs: ['tshark'] },
);
