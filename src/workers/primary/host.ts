/** Seats the workers of this process's cluster, whoever forks them. It does nothing until the first is forked. */
import cluster from 'node:cluster';
import { randomUUID } from 'node:crypto';
import { listenAt } from '../../../shim/unix.ts';
import { toError } from '../../common/errors.ts';
import { acceptChannels } from '../channel.ts';
import { failureOf, PRIMARY_VARIABLE, type SeatRequest, type ToPrimary, type ToWorker } from '../protocol.ts';
import { Group, type WorkerChannel } from './group.ts';

export interface Host {
  /** Whether a port stays bound when its last worker has closed it, because another will come. */
  keepsPorts: boolean;
  /** The process that a port was taken from. */
  predecessorPid?: number;
  /** While it is set, earlier versions keep running. */
  isOnTrial: boolean;
  endTrial(): void;
  onReplaced(successorPid: number): void;
  closePorts(): Promise<void>;
}

const groups = new Map<string, Promise<Group>>();

export const host: Host = {
  keepsPorts: false,
  isOnTrial: false,
  endTrial() {
    host.isOnTrial = false;
    for (const opening of groups.values())
      opening.then(
        (group) => group.update(),
        () => {},
      );
  },
  onReplaced() {},
  async closePorts() {
    const opening = [...groups.values()];
    groups.clear();
    for (const group of await Promise.allSettled(opening))
      if (group.status === 'fulfilled') group.value.close();
  },
};

const workers = (): NonNullable<typeof cluster.worker>[] =>
  Object.values(cluster.workers!).map((worker) => worker!);

async function openGroup(key: string, request: SeatRequest): Promise<Group> {
  const group = await Group.open(request, workers().length);
  host.predecessorPid ??= group.predecessorPid;
  group.onReplaced = (successorPid) => host.onReplaced(successorPid);
  group.isOnTrial = () => host.isOnTrial;
  group.onAbandoned = () => void (host.keepsPorts || (groups.delete(key) && group.close()));
  return group;
}

async function join(channel: WorkerChannel, request: SeatRequest): Promise<void> {
  const { backend, address, port } = request.socket;
  const key = [backend, address, port, request.nth].join();
  let group = groups.get(key);
  if (!group) {
    groups.set(key, (group = openGroup(key, request)));
    group.catch(() => groups.delete(key));
  }
  try {
    await (await group).seat(channel, request);
  } catch (error) {
    channel.send({ type: 'refused', ...failureOf(toError(error)) });
    channel.close();
  }
}

function listen(name: string): void {
  acceptChannels<ToPrimary, ToWorker>(listenAt(name)!, (channel) => {
    if (!workers().some((worker) => worker.process.pid === channel.peer.pid)) return channel.close();
    channel.onMessage = (message) => void (message.type === 'join' && join(channel, message.request));
  });
}

let isHosting = false;

export function hostWorkers(): void {
  if (isHosting || !cluster.isPrimary || process.platform !== 'linux') return;
  isHosting = true;
  const name = (process.env[PRIMARY_VARIABLE] = `ringstack/primary/${randomUUID()}`);
  cluster.once('fork', () => listen(name));
}
