// One handler on two cores. The workers share the port and a self-signed certificate, and one that dies is replaced.
import assert from 'node:assert/strict';
import cluster from 'node:cluster';
import { fetch } from 'ringstack/http3';
import { serve, startWorkers } from 'ringstack/workers';

if (cluster.isWorker) {
  await serve({ port: 0, fetch: () => new Response(`hello from process ${process.pid}`) });
} else {
  const workers = await startWorkers({ count: 2 });
  console.log(await (await fetch(workers.url, { ca: workers.cert })).text());

  const stats = await workers.stats();
  assert.deepEqual([stats.workers.length, stats.quic.accepted], [2, 1]);
  await workers.close();
}
