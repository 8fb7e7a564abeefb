/** Raw frames at the far end of a test's veth pair. */
import { onTestFinished } from 'vitest';
import { XskDevice } from '../../../src/xsk/index.ts';
import { enter } from '../network.ts';
import { dissect } from '../../support/frames.ts';

export const macOf = (network, host) =>
  JSON.parse(network.lab.run(host, 'ip', '-j', 'link', 'show', host.iface))[0].address;

export const nonZero = (counts) =>
  Object.fromEntries(Object.entries(counts).filter(([, count]) => count > 0));

/** Sends whatever it is given, and gathers the frames of `etherTypes` in `received`. */
export async function farWire(network, ...etherTypes) {
  const leave = enter(network.farHost);
  const device = await XskDevice.open({ iface: network.farHost.iface }).finally(leave);
  onTestFinished(() => device.close());
  for (const type of etherTypes) device.claims.etherType(type);
  const received = [];
  device.onReadable = () =>
    device.receive(({ count, offsets, lengths }) => {
      for (let i = 0; i < count; i++)
        received.push(dissect(device.memory.slice(offsets[i], offsets[i] + lengths[i])));
    });
  return {
    device,
    received,
    station: { mac: device.mac, address: network.far, port: 9000 },
    stationOf: (socket) => ({ mac: macOf(network, network.nearHost), ...socket.local }),
    send(...frames) {
      for (const frame of frames) {
        const at = device.reserve();
        device.memory.set(frame, at);
        device.commit(at, frame.length);
      }
      device.flush();
    },
  };
}
