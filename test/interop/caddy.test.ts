import { expect, it } from 'vitest';
import { describeWith } from '../support/requirements.ts';
import { caddy } from './peers.ts';
import { useSite } from './site.ts';

describeWith({ root: true, programs: ['ip', 'caddy'] }, 'our xdp client and Caddy', () => {
  const site = useSite({ small: 1000, large: 50_000_017 });
  const startServer = () => caddy(site.server, site.www, site.certificate, site.folder);

  it('download 50 MB', async () => {
    const { url } = await startServer();
    expect(await site.get(`${url}/large`)).toMatchObject({ backend: 'xdp', hash: site.hashes.large });
  });

  it('exchange more requests at once than Caddy gives streams', async () => {
    const { url } = await startServer();
    const responses = await site.play('many', `${url}/small`, { count: 300 });
    expect(responses).toEqual(Array(300).fill({ status: 200, hash: site.hashes.small }));
  });
});
