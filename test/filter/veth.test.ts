/** The firewall of real xdp sockets, with the kernel's UDP at the far end. */
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Firewall } from '../../src/filter/index.ts';
import dgram from '../../src/dgram/index.ts';
import { openSocket } from '../../src/socket/index.ts';
import { describeOnVeth, expectDatagrams, pattern, until } from '../socket/network.ts';

const packetsOf = (firewall) => firewall.counters().map(({ packets }) => packets);

it.each(['kernel', 'dgram'])(
  'the %s back end refuses a firewall, and does not ignore it',
  async (backend) => {
    const options = { backend, address: '127.0.0.1', firewall: new Firewall('drop') };
    await expect(openSocket(options)).rejects.toThrow(/firewall needs the xdp back end/);
  },
);

describeOnVeth(
  'the firewall on veth',
  (network) => {
    describe.each(['xdp', 'stack'])('in %s', (firewallIn) => {
      async function guarded(rules) {
        const firewall = new Firewall(rules);
        const socket = await network.open({ backend: 'xdp', firewall, firewallIn });
        const send = (far, data) => far.send(data, socket.local.port, network.near);
        return { firewall, socket, send };
      }

      it('drops and counts by its rules, and follows new ones at once', async () => {
        const [friend, stranger] = [await network.farSocket(), await network.farSocket()];
        const { firewall, socket, send } = await guarded(
          `allow udp from ${network.far} port ${friend.port}; drop`,
        );
        send(stranger, 'no');
        send(friend, 'one');
        await until(() => packetsOf(firewall).join() === '1,1');
        expect(firewall.counters().map(({ bytes }) => bytes)).toEqual([31, 30]);

        firewall.replace(`drop from port ${friend.port}`);
        send(friend, 'no');
        send(stranger, 'two');
        await expectDatagrams(socket, ['one', 'two']);
        await until(() => packetsOf(firewall)[0] === 1);
        expect(socket.stats().drops.filtered).toBe(2);
        expect(socket.stats().counters.framesReceived).toBe(firewallIn === 'xdp' ? 2 : 4);
      });

      it('lets the fragments of an allowed datagram through a final drop, and no others', async () => {
        const [friend, stranger] = [await network.farSocket(), await network.farSocket()];
        const { firewall, socket, send } = await guarded(`allow udp from port ${friend.port}; drop`);
        send(stranger, pattern(4000, 1));
        await until(() => packetsOf(firewall)[1] === 1);
        send(friend, pattern(65_507, 2));
        await expectDatagrams(socket, [pattern(65_507, 2)]);
      });

      it('also judges what reaches its port by way of the kernel', async () => {
        const { firewall, socket } = await guarded(`drop from ${network.near}`);
        const host = createSocket('udp4');
        onTestFinished(() => host.close());
        host.send('no', socket.local.port, network.near);
        await until(() => packetsOf(firewall)[0] === 1);
        expect([socket.received, socket.stats().drops.filtered]).toEqual([[], 1]);
      });

      it("leaves the host's own sockets alone", async () => {
        const { firewall } = await guarded('drop');
        const host = createSocket('udp4').bind(0, network.near);
        onTestFinished(() => host.close());
        await once(host, 'listening');
        (await network.farSocket()).send('hello', host.address().port, network.near);
        expect(String((await once(host, 'message'))[0])).toBe('hello');
        expect(packetsOf(firewall)).toEqual([0]);
      });
    });

    it('guards a socket of ringstack/dgram', async () => {
      const firewall = new Firewall('drop');
      const socket = dgram.createSocket({ type: 'udp4', backend: 'xdp', firewall }).bind(0, network.near);
      onTestFinished(() => socket.close());
      await once(socket, 'listening');
      (await network.farSocket()).send('no', socket.address().port, network.near);
      await until(() => packetsOf(firewall)[0] === 1);
    });

    it('is needed, because netfilter does not see an xdp socket', async () => {
      network.run(
        'nft add table ip test { chain in { type filter hook input priority 0 ; policy drop ; } ; }',
      );
      onTestFinished(() => network.run('nft delete table ip test'));
      const socket = await network.open({ backend: 'xdp' });
      (await network.farSocket()).send('in', socket.local.port, network.near);
      await expectDatagrams(socket, ['in']);
    });

    it('is shared by the sockets of an interface, which cannot bring another', async () => {
      const firewall = new Firewall('drop');
      const first = await network.open({ backend: 'xdp', firewall });
      const second = await network.open({ backend: 'xdp', firewall });
      await expect(network.open({ backend: 'xdp', firewall: new Firewall('drop') })).rejects.toThrow(
        /firewall/,
      );
      first.close();
      (await network.farSocket()).send('no', second.local.port, network.near);
      await until(() => packetsOf(firewall)[0] === 1);
    });

    it('cannot be added by a later socket, which would be left unguarded', async () => {
      await network.open({ backend: 'xdp' });
      await expect(network.open({ backend: 'xdp', firewall: new Firewall('drop') })).rejects.toThrow(
        /firewall/,
      );
    });

    it.each([
      [{ firewall: ['drop'] }, /firewall must be a Firewall/],
      [{ firewall: new Firewall('drop'), firewallIn: 'kernel' }, /firewallIn must be one of xdp, stack/],
    ])('refuses the options %j', (options, message) =>
      expect(network.open({ backend: 'xdp', ...options })).rejects.toThrow(message),
    );
  },
  { programs: ['nft'] },
);
