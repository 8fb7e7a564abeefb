import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { expect, it, onTestFinished, vi } from 'vitest';
import { serveMetrics } from '../../src/workers/metrics.ts';

it("the metrics server survives an error of Node's server, and logs it", async () => {
  const metrics = await serveMetrics('127.0.0.1', 0, { isReady: () => true });
  const printed = vi.spyOn(console, 'error').mockImplementation(() => {});
  let server;
  const find = (message) => (server = message.server);
  subscribe('http.server.request.start', find);
  onTestFinished(
    () => (unsubscribe('http.server.request.start', find), printed.mockRestore(), metrics.close()),
  );
  const ready = async () => (await fetch(new URL('/ready', metrics.url))).text();
  await ready();
  server.emit('error', new Error('accept ENFILE'));
  expect([await ready(), printed.mock.calls]).toEqual(['ready\n', [[expect.stringContaining('ENFILE')]]]);
});
