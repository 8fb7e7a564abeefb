/** veth has no zero-copy, so these look at what the device asks of the kernel, and pretend that it was granted. */
import { expect, it, onTestFinished, vi } from 'vitest';
import { Umem, XskSocket } from '../../shim/libxdp.ts';
import { XskDevice } from '../../src/xsk/index.ts';
import { describeOnVeth, until } from '../socket/network.ts';

vi.mock('../../src/linux/xdp-features.ts', async (original) => {
  const { xdpFeatures } = await original();
  return { xdpFeatures: (index) => ({ ...xdpFeatures(index), zeroCopy: true }) };
});

describeOnVeth('zero-copy', (network) => {
  const ip = (...commands) => commands.forEach((command) => network.run(`ip ${command}`));

  function bareLink() {
    ip('link add bare0 type veth peer name bare1', 'link set bare0 addrgenmode none', 'link set bare0 up');
    onTestFinished(() => {
      vi.restoreAllMocks();
      ip('link del bare0');
      if (network.run('ip link').includes('bridge0')) ip('link del bridge0');
    });
  }

  const MACVLAN = 'link add upper0 link bare0 type macvlan';
  it.each([
    ['no address', 'prefer', []],
    ["an address at the veth's other end", 'prefer', ['address add 10.9.0.1/24 dev bare1']],
    ['a macvlan with no address', 'prefer', [MACVLAN]],
    ['an IPv4 address', 'never', ['address add 10.9.0.1/24 dev bare0']],
    ['a link-local IPv6 address', 'never', ['address add fe80::1/64 dev bare0']],
    ['an address on a macvlan', 'never', [MACVLAN, 'address add fd09::1/64 dev upper0']],
    ['a bridge over it', 'never', ['link add bridge0 type bridge', 'link set bare0 master bridge0']],
  ])('with %s, auto asks for: %s', async (_, asked, commands) => {
    bareLink();
    ip(...commands);
    const bind = vi.spyOn(Umem.prototype, 'bind');
    (await XskDevice.open({ iface: 'bare0' })).close();
    expect(bind.mock.calls[0][2]).toBe(asked);
  });

  it.each([
    ['checksum offload', 1500, { checksumOffload: true }],
    ['jumbo frames', 9000, {}],
  ])('is passed over by auto where it lacks %s', async (_, mtu, options) => {
    bareLink();
    ip(`link set bare0 mtu ${mtu}`);
    const bind = vi.spyOn(Umem.prototype, 'bind');
    (await XskDevice.open({ iface: 'bare0', ...options })).close();
    expect(bind.mock.calls[0][2]).toBe('never');
  });

  it('is still asked for by zc where the host has an address', async () => {
    await expect(XskDevice.open({ iface: network.iface, mode: 'zc' })).rejects.toThrow(
      /veth has no zero-copy/,
    );
  });

  it('warns when the host gains an address', async () => {
    bareLink();
    vi.spyOn(XskSocket.prototype, 'isZeroCopy').mockReturnValue(true);
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const device = await XskDevice.open({ iface: 'bare0' });
    onTestFinished(() => device.close());
    expect(warn).not.toHaveBeenCalled();
    ip(MACVLAN, 'address add fd09::1/64 dev upper0 nodad');
    await until(() => warn.mock.calls.length > 0);
    expect(warn.mock.calls).toEqual([
      [expect.stringContaining('the host has fd09::1 on upper0'), { code: 'RINGSTACK_ZERO_COPY_SHARED' }],
    ]);
  });
});
