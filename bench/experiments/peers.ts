/** ringstack beside other HTTP/3 stacks. */
import type { Experiment } from './experiment.ts';
import { downloadTrial, pairLabel } from '../measure/download.ts';
import { DOWNLOAD } from './columns.ts';

export const headline: Experiment = () => ({
  title: 'One HTTP/3 download',
  about:
    'The same configuration at both ends. AF_XDP and KERN_GSO are the xdp and kernel back ends with their defaults.',
  columns: DOWNLOAD,
  plot: 'bars',
  trials: ['AF_XDP', 'KERN_GSO', 'KERN', 'NGTCP2'].map((name) => downloadTrial(name)),
  comparisons: [
    { what: 'AF_XDP against NGTCP2', of: 'AF_XDP', against: 'NGTCP2' },
    { what: 'KERN_GSO against NGTCP2', of: 'KERN_GSO', against: 'NGTCP2' },
    { what: 'AF_XDP against KERN', of: 'AF_XDP', against: 'KERN' },
  ],
});

export const peers: Experiment = ({ lsquic, msquic }) => {
  const ours = ['AF_XDP', 'KERN_GSO'];
  const clients = [...ours, 'NGTCP2', ...(lsquic ? ['LSQUIC'] : [])];
  const pairs = [...clients, 'CADDY'].flatMap((server) => clients.map((client) => [server, client]));
  const alone = msquic ? ['MSQUIC'] : [];
  const compared = [...clients.filter((name) => name !== 'NGTCP2'), ...alone, pairLabel('CADDY', 'NGTCP2')];
  return {
    title: 'Beside other stacks',
    about: "Each stack in each role that it has. A row's name is server → client.",
    columns: DOWNLOAD,
    plot: 'heat maps',
    trials: [...pairs, ...alone.map((name) => [name])].map(([server, client]) =>
      downloadTrial(server, client),
    ),
    comparisons: compared.map((of) => ({ what: `${of} against NGTCP2`, of, against: 'NGTCP2' })),
  };
};
