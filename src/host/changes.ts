/** Notice of changes to the kernel's interfaces, IPv4 addresses, routes and neighbours. */
import { SystemError } from '../../shim/errors.ts';
import { AF_INET, AF_NETLINK, check, libc, SOCK_CLOEXEC, SOCK_NONBLOCK, SOCK_RAW } from '../../shim/libc.ts';
import { watchFd } from '../../shim/poll.ts';
import { type Neighbour, parseNeighbour, RTM_DELNEIGH, RTM_NEWNEIGH } from './neighbours.ts';
import { type Message, readMessages } from './netlink.ts';

const RTMGRP_LINK = 0x1;
const RTMGRP_NEIGH = 0x4;
const RTMGRP_IPV4_IFADDR = 0x10;
const RTMGRP_IPV4_ROUTE = 0x40;
const READS_PER_TURN = 256;

export interface ChangeHandlers {
  /** An interface, address or route changed, or notices were lost: read again whatever you keep. */
  onChange(): void;
  onNeighbour?(neighbour: Neighbour): void;
}

function readNotices(fd: number): { notices: Message[]; lost: boolean } {
  const notices: Message[] = [];
  try {
    while (notices.length < READS_PER_TURN) notices.push(...readMessages(fd));
    return { notices, lost: false };
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return { notices, lost: error.code !== 'EAGAIN' };
  }
}

/** Start watching before reading the tables, so that nothing is missed. It keeps no process alive. */
export function watchChanges(handlers: ChangeHandlers): { close(): void } {
  const action = 'watch the network configuration';
  const fd = check(libc().socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), action);
  const groups =
    RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV4_ROUTE | (handlers.onNeighbour ? RTMGRP_NEIGH : 0);
  const address = new Uint8Array(Uint32Array.of(AF_NETLINK, 0, groups).buffer);
  try {
    check(libc().bind(fd, address, address.length), action);
  } catch (error) {
    libc().close(fd);
    throw error;
  }

  let open = true;
  const watcher = watchFd(fd, () => {
    const { notices, lost } = readNotices(fd);
    let changed = lost;
    for (const { type, body } of notices) {
      if (type !== RTM_NEWNEIGH && type !== RTM_DELNEIGH) changed = true;
      else if (open && body[0] === AF_INET) {
        const neighbour = parseNeighbour(body);
        handlers.onNeighbour?.(
          type === RTM_NEWNEIGH ? neighbour : { ...neighbour, mac: undefined, state: 'none' },
        );
      }
    }
    if (open && changed) handlers.onChange();
  });
  watcher.unref();

  return {
    close() {
      if (!open) return;
      open = false;
      watcher.close();
      libc().close(fd);
    },
  };
}
