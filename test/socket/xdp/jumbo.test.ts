import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { fetch, serve, staticFiles } from '../../../src/http/index.ts';
import { gtlsclient, gtlsserver } from '../../interop/peers.ts';
import { udpFrame } from '../../support/frames.ts';
import {
  makeCertificate,
  scratchFolder,
  sha256OfFile,
  sha256OfStream,
  writeRandomFile,
} from '../../support/programs.ts';
import { describeOnVeth, expectDatagrams, pattern, put, until } from '../network.ts';
import { addIpv6, expectRoundTrips, FAMILIES, setMtu } from './large-and-offloaded.ts';
import { farWire, nonZero } from './wire.ts';

const XDP = { backend: 'xdp' };
const FILE_SIZE = 4_000_003;
const scratch = scratchFolder();
const www = scratchFolder();
const hash = writeRandomFile(join(www, 'random'), FILE_SIZE);

function suite(network) {
  beforeAll(() => {
    addIpv6(network);
    setMtu(network, 9000);
    network.runFar('ethtool -K veth-client rx off tx off');
  });

  const cases = FAMILIES.flatMap((family) => ['native', 'skb'].map((xdpMode) => ({ ...family, xdpMode })));
  it.each(cases)(
    'cross whole over $family in $xdpMode mode, and no frame is lost',
    async ({ near, far, headers, xdpMode }) => {
      const socket = await network.open({ ...XDP, address: near, xdpMode, ringScale: 0.125 });
      const edges = [3840, 4096, 7680, 8192].flatMap((frame) =>
        [0, 1].map((past) => frame - 14 - headers + past),
      );
      // A fresh link may take a second to find the neighbour, for which only so many frames can wait.
      await expectRoundTrips(network, socket, far, []);
      // Past the end of each ring.
      for (let round = 0; round < 3; round++)
        await expectRoundTrips(network, socket, far, [...edges, ...Array(120).fill(9000 - headers)]);
      expect(nonZero(socket.stats().drops)).toEqual({});
      expect(socket.stats().counters.freeFrames).toBe(256);
    },
  );

  it('are in one piece for a raw device', async () => {
    const [wire, socket] = [await farWire(network), await network.open(XDP)];
    wire.device.claims.port(network.far, wire.station.port);
    wire.send(udpFrame(wire.station, wire.stationOf(socket), pattern(8972)));
    await expectDatagrams(socket, [pattern(8972)]);
    await put(socket, socket.received[0].peer, pattern(8971));
    socket.flush();
    await until(() => wire.received.length === 1);
    expect(wire.received[0].datagram).toMatchObject({
      checksum: 'good',
      payload: Uint8Array.from(pattern(8971)),
    });
  });

  it('follow the MTU down and up, and warn past their limit', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => (warn.mockRestore(), setMtu(network, 9000)));
    const socket = await network.open(XDP);
    const peer = socket.peer(network.far, 9);
    for (const mtu of [1500, 9216]) {
      setMtu(network, mtu);
      await until(() => socket.maxPayload(peer) === mtu - 28);
      await expectRoundTrips(network, socket, network.far, [mtu - 28]);
    }
    expect(warn).not.toHaveBeenCalled();
    setMtu(network, 12_000);
    await until(() => warn.mock.calls.length > 0);
    expect(warn.mock.calls[0]).toEqual([expect.stringContaining('9216'), { code: 'RINGSTACK_MTU_RAISED' }]);
    expect(socket.maxPayload(peer)).toBe(9216 - 28);
    (await network.farSocket()).send(pattern(11_000), socket.local.port, network.near);
    await until(() => socket.received.at(-1).data.length === 11_000);
  });

  it.each(FAMILIES)('carry an HTTP/3 download to ngtcp2 over $family', async ({ near }) => {
    const server = await serve({ ...XDP, hostname: near, onRequest: staticFiles(www) });
    onTestFinished(() => server.close({ timeoutMs: 0 }));
    const folder = mkdtempSync(join(www, 'download-'));
    const url = new URL('/random', server.url);
    // A window that fits the client's socket buffer, so that no frame is sent twice when the client runs late.
    const window = ['--max-data=100K', '--max-window=0'];
    await gtlsclient(network.farHost, url.href, ['--quiet', `--download=${folder}`, ...window]);
    expect(await sha256OfFile(join(folder, 'random'))).toBe(hash);
    const { counters } = server.socket.stats();
    expect(counters).toMatchObject({ sentViaKernel: 0, fragmentsSent: 0 });
    expect(FILE_SIZE / counters.framesSent).toBeGreaterThan(6000);
  });

  it('carry an HTTP/3 download from ngtcp2', async () => {
    const flags = ['--quiet', '--max-udp-payload-size=8972', '--no-pmtud'];
    const { url } = await gtlsserver(network.farHost, www, makeCertificate(scratch, 'server'), flags);
    const neighbour = await network.open(XDP);
    const response = await fetch(`${url}/random`, { ...XDP, insecure: true });
    expect(await sha256OfStream(response.body)).toBe(hash);
    expect(FILE_SIZE / neighbour.stats().counters.framesReceived).toSatisfy(
      (size) => size > 4096 && size < 9000,
    );
  });
}

describeOnVeth('jumbo frames', suite, { programs: ['ethtool', 'gtlsclient', 'gtlsserver'], queues: 2 });
