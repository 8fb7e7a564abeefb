import { RingstackError } from '../../common/errors.ts';
import { listAddresses } from '../../host/addresses.ts';
import { getInterface, type Interface, listInterfaces } from '../../host/interfaces.ts';
import { listRoutes, routeTo } from '../../host/routes.ts';
import { bindAddress, type SocketOptions } from '../options.ts';

function cannotChoose(why: string, code = 'ENODEV'): RingstackError {
  return new RingstackError(code, `cannot choose an interface for xdp: ${why}.`);
}

function loopbackError(address: string): RingstackError {
  const advice = 'Use an address on an Ethernet interface, or the kernel back end';
  return new RingstackError(
    'ERR_NOT_SUPPORTED',
    `xdp cannot use ${address}, which never leaves this host. ${advice}.`,
  );
}

function towards(address: string): Interface {
  const route = routeTo(address);
  if (route?.type === 'local') throw loopbackError(address);
  if (route) return getInterface(route.interfaceIndex);
  throw cannotChoose(`there is no route to ${address}`, 'ENETUNREACH');
}

/** The one with the default route, or else the only one that could serve. */
function mainInterface(): Interface {
  const defaults = listRoutes().filter(({ type, prefixLength }) => type === 'unicast' && prefixLength === 0);
  if (defaults.length > 0)
    return getInterface(defaults.sort((a, b) => a.metric - b.metric)[0].interfaceIndex);
  const usable = listInterfaces().filter(({ ethernet, up }) => ethernet && up);
  if (usable.length === 1) return usable[0];
  if (usable.length === 0) throw cannotChoose('no Ethernet interface is up');
  throw cannotChoose(`name one of ${usable.map(({ name }) => name).join(', ')} by the iface option`);
}

/** The interface that is named, that has the address, or that the route to `remote` takes. */
export function chooseInterface(options: SocketOptions): Interface {
  const address = bindAddress(options);
  const named = options.iface === undefined ? undefined : getInterface(options.iface);
  if (address.startsWith('127.')) throw loopbackError(address);
  if (named) return named;
  if (options.ownAddress !== undefined) {
    const route = routeTo(options.ownAddress.split('/')[0]);
    return route?.type === 'unicast' ? getInterface(route.interfaceIndex) : mainInterface();
  }
  const holder = listAddresses().find((held) => held.address === address);
  if (holder) return getInterface(holder.interfaceIndex);
  return options.remote === undefined ? mainInterface() : towards(options.remote);
}
