/** On xdp the primary attaches the one program and keeps it attached, and each worker binds its share of the queues. */
import { libc } from '../../../shim/libc.ts';
import { RingstackError } from '../../common/errors.ts';
import { queueCounts } from '../../linux/ethtool.ts';
import type { SocketOptions } from '../../socket/options.ts';
import { chooseInterface } from '../../socket/xdp/host.ts';
import { planLayout } from '../../xsk/layout.ts';
import { XdpProgram } from '../../xsk/program.ts';
import { attach, checkUsable } from '../../xsk/setup.ts';
import type { Assignment } from '../protocol.ts';

export interface SharedQueues {
  shareOf(id: number): { xdp: Assignment['xdp']; maps: number[] };
  close(): void;
}

export async function shareQueues(options: SocketOptions, workers: number): Promise<SharedQueues> {
  const { xdpMode = 'auto' } = options;
  const iface = chooseInterface(options);
  checkUsable(iface, xdpMode);
  const queues = queueCounts(iface.name).rx;
  if (queues < workers) {
    throw new RingstackError(
      'ERR_NOT_SUPPORTED',
      `${workers} workers need a receive queue each, and ${iface.name} has ${queues}. Add queues with ` +
        `\`ethtool -L ${iface.name} combined ${workers}\` (on veth, \`rx ${workers}\`), or use fewer workers or the kernel back end.`,
    );
  }
  const program = new XdpProgram(planLayout(iface.mtu, 1, {}, xdpMode === 'zc').chunksPerFrame > 1);
  const link = await attach(program, iface, xdpMode).catch((error: unknown) => {
    program.close();
    throw error;
  });
  const maps = program.object.mapFds();

  return {
    shareOf(id) {
      if (id >= workers) {
        const why = `the queues of ${iface.name} are shared among ${workers} workers. Fork them all at once.`;
        throw new RingstackError('ERR_WORKER', why);
      }
      return {
        xdp: { native: link.native, index: id, count: workers, mapNames: Object.keys(maps) },
        maps: Object.values(maps),
      };
    },
    close() {
      libc().close(link.fd);
      program.close();
    },
  };
}
