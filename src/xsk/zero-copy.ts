/**
 * In zero-copy mode the driver receives every frame into our fill ring, the host's too. A process that stops
 * refilling it cuts the host off, so `auto` takes that mode only on an interface that the host does not use.
 */
import { listAddresses } from '../linux/addresses.ts';
import { watchChanges } from '../linux/changes.ts';
import { listInterfaces } from '../linux/interfaces.ts';
import { NetlinkConnection, request, type Request } from '../linux/netlink.ts';
import { stackedOn } from '../linux/stacking.ts';

/** How the host depends on an interface, in words. Undefined if it does not. */
export function hostUseOf(index: number, ask: Request = request): string | undefined {
  const all = listInterfaces(ask);
  const addresses = [...listAddresses('IPv4', ask), ...listAddresses('IPv6', ask)];
  const devices = [...all.filter((iface) => iface.index === index), ...stackedOn(index, all)];
  for (const device of devices) {
    const held = addresses.find(({ interfaceIndex }) => interfaceIndex === device.index);
    if (held) return `the host has ${held.address} on ${device.name}`;
  }
  // Even with no address, a bridge forwards for guests and containers.
  const bridge = devices.slice(1).find(({ kind }) => kind === 'bridge' || kind === 'openvswitch');
  return bridge && `${bridge.name} forwards its frames`;
}

/** Warns each time that the host starts to depend on an interface. Returns how to stop watching. */
export function watchHostUse(index: number, name: string, wasUsed: boolean): () => void {
  const netlink = new NetlinkConnection();
  const check = (): void => {
    const use = hostUseOf(index, netlink.request);
    if (use && !wasUsed) {
      process.emitWarning(
        `${name} is in zero-copy mode, and ${use}. If this process stalls, that traffic stops too. ` +
          'Open it again in native mode, or leave the interface to ringstack.',
        { code: 'RINGSTACK_ZERO_COPY_SHARED' },
      );
    }
    wasUsed = use !== undefined;
  };
  try {
    const watcher = watchChanges({ onChange: ({ interfaces }) => void (interfaces && check()) });
    queueMicrotask(() => netlink.isOpen && check());
    return () => {
      watcher.close();
      netlink.close();
    };
  } catch (error) {
    netlink.close();
    throw error;
  }
}
