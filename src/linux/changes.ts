/** Notice of changes to the kernel's interfaces, addresses, routes, rules and neighbours. */
import { SystemError } from '../../shim/errors.ts';
import {
  AF_INET,
  AF_INET6,
  AF_NETLINK,
  check,
  libc,
  SOCK_CLOEXEC,
  SOCK_NONBLOCK,
  SOCK_RAW,
} from '../../shim/libc.ts';
import { watchFd } from '../../shim/poll.ts';
import { type Neighbour, parseNeighbour, RTM_DELNEIGH, RTM_NEWNEIGH } from './neighbours.ts';
import { exchange, type Message, NETLINK_ROUTE, readMessages, type Request } from './netlink.ts';

const groups = (...numbers: number[]): number =>
  numbers.reduce((mask, group) => mask | (1 << (group - 1)), 0);
/** The kernel's RTNLGRP_* numbers. */
const GROUPS = {
  link: 1,
  ipv4Address: 5,
  ipv4Route: 7,
  ipv4Rule: 8,
  ipv6Address: 9,
  ipv6Route: 11,
  ipv6Link: 12,
  ipv6Rule: 19,
  ipv4Settings: 24,
  ipv6Settings: 25,
  nextHop: 32,
};
const NEIGHBOUR_GROUP = 3;
/** RTM_NEWLINK, RTM_DELLINK, RTM_NEWADDR and RTM_DELADDR. */
const INTERFACE_NOTICES = [16, 17, 20, 21];
const READS_PER_TURN = 256;
/** More than a socket's buffer holds: a flood that keeps it from emptying must not hold the event loop. */
const MOST_QUEUED = 16_384;

/** Any route may be another after any change: the kernel removes some without a notice. */
export interface Change {
  /** Interfaces or addresses may differ too. */
  readonly interfaces: boolean;
  /** Notices were lost, so anything may differ, neighbours included. */
  readonly lost: boolean;
}

export interface ChangeHandlers {
  onChange(change: Change): void;
  onNeighbour?(neighbour: Neighbour): void;
}

export interface ChangeWatcher {
  /** It needs no further fd, and goes to the namespace that is being watched. */
  readonly request: Request;
  /** Reports at once what would be reported in the event loop's next turn. */
  poll(): void;
  close(): void;
}

/** After a loss, what is still queued is older than what was lost, and nothing new comes until it is all read. */
function readNotices(fd: number): { notices: Message[]; lost: boolean } {
  const notices: Message[] = [];
  let lost = false;
  for (let reads = 0; reads < READS_PER_TURN || lost; reads++) {
    try {
      notices.push(...readMessages(fd));
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      if (error.code !== 'ENOBUFS') break;
      lost = true;
    }
    if (notices.length > MOST_QUEUED) break;
  }
  return { notices: lost ? [] : notices, lost };
}

/** Start watching before reading the tables, so that nothing is missed. It keeps no process alive. */
export function watchChanges(handlers: ChangeHandlers): ChangeWatcher {
  const action = 'watch the network configuration';
  const fds: number[] = [];
  const openSocket = (flags: number): void =>
    void fds.push(check(libc().socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | flags, NETLINK_ROUTE), action));
  const closeSockets = (): void => fds.splice(0).forEach((fd) => libc().close(fd));
  const wanted = groups(...Object.values(GROUPS), ...(handlers.onNeighbour ? [NEIGHBOUR_GROUP] : []));
  const address = new Uint8Array(Uint32Array.of(AF_NETLINK, 0, wanted).buffer);
  try {
    // The first is for notices, and the second for requests.
    openSocket(SOCK_NONBLOCK);
    openSocket(0);
    check(libc().bind(fds[0], address, address.length), action);
  } catch (error) {
    closeSockets();
    throw error;
  }

  let open = true;
  const poll = (): void => {
    if (!open) return;
    const { notices, lost } = readNotices(fds[0]);
    let changed = lost;
    for (const { type, body } of notices) {
      if (type !== RTM_NEWNEIGH && type !== RTM_DELNEIGH) changed = true;
      else if (open && (body[0] === AF_INET || body[0] === AF_INET6)) {
        const neighbour = parseNeighbour(body);
        handlers.onNeighbour?.(
          type === RTM_NEWNEIGH ? neighbour : { ...neighbour, mac: undefined, state: 'none' },
        );
      }
    }
    const interfaces = lost || notices.some(({ type }) => INTERFACE_NOTICES.includes(type));
    if (open && changed) handlers.onChange({ interfaces, lost });
  };
  const watcher = watchFd(fds[0], poll);
  watcher.unref();

  return {
    request: (what, type, flags, ...body) => exchange(fds[1] ?? -1, what, type, flags, body),
    poll,
    close() {
      open = false;
      watcher.close();
      closeSockets();
    },
  };
}
