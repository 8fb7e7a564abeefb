import { afterEach, describe, expect, it, vi } from 'vitest';
import { openSocket } from '../../src/socket/index.ts';

async function backendOf(options) {
  const socket = await openSocket({ address: '127.0.0.1', ...options });
  socket.close();
  return socket.backend;
}

afterEach(() => vi.unstubAllEnvs());

describe('openSocket', () => {
  it('takes the back end from its option, else from the environment, else the kernel', async () => {
    vi.stubEnv('RINGSTACK_BACKEND', '');
    expect(await backendOf()).toBe('kernel');
    vi.stubEnv('RINGSTACK_BACKEND', 'dgram');
    expect(await backendOf()).toBe('dgram');
    expect(await backendOf({ backend: 'kernel' })).toBe('kernel');
  });

  it('blames the environment for a back end that it misnames', async () => {
    vi.stubEnv('RINGSTACK_BACKEND', 'XDP');
    await expect(backendOf()).rejects.toThrow(
      "RINGSTACK_BACKEND must be one of kernel, xdp, dgram, not 'XDP'.",
    );
  });

  it.each([
    ['backend', 'dpdk'],
    ['address', 'localhost'],
    ['port', 65_536],
    ['port', '53'],
    ['remote', '1.2.3'],
    ['batch', 0],
    ['batch', 1025],
    ['iface', ''],
    ['kernelMode', 'uring'],
    ['xdpMode', 'fast'],
    ['checksum', true],
    ['ringScale', 3],
    ['txRingScale', 0],
  ])('refuses %s: %o by name', async (name, value) => {
    const error = { code: 'ERR_INVALID_ARG_VALUE', message: expect.stringMatching(`^${name} must be`) };
    await expect(backendOf({ [name]: value })).rejects.toMatchObject(error);
  });

  it.each([
    ['pcap', 'capture.pcap'],
    ['ownAddress', '10.0.0.9/24'],
  ])('refuses %s on a back end that would ignore it', async (name, value) => {
    await expect(backendOf({ [name]: value })).rejects.toThrow(`${name} needs the xdp back end, not kernel.`);
  });
});
