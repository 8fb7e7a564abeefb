import { defineConfig } from 'vitest/config';

/** What `npm test` leaves to `npm run test:all`: browsers, peers, namespaces, packaging, benchmarks and long sweeps. */
const SLOW = [
  'test/{bench,interop,package,runtimes,workers,linux,socket/xdp}/**/*.test.ts',
  'test/cli/**/!(download|checks).test.ts',
  'test/**/{veth,xdp,tshark,sweep,few-losses,cubic,bbr,qdisc,bad-networks,stack.fuzz,tls.fuzz}.test.ts',
  // These start programs, wait on real timers, or compare with Node's own modules over real sockets.
  'test/{dgram,shim,http/node,http/files}/**/*.test.ts',
  'test/http/{pool/pool,pool/fallback,fetch/fetch,fetch/fetch.differential}.test.ts',
  'test/http/server/{certificates,request-limits,same-endings,same-messages}.test.ts',
  'test/{socket/process,socket/contract,quic/sockets,tls/differential,tls/trust,device/pcap,xsk/zero-copy}.test.ts',
];

/** The other quick tests share their processes, which saves a third of the time. These mock modules or watch the process. */
const ISOLATED = [
  'test/{cli,common,crypto,http,socket,webtransport}/**/*.test.ts',
  'test/{packet/packet,quic/connection/handlers,quic/fleet/secret,quic/streams/waits,tls/handshake,tls/writers}.test.ts',
];

export default defineConfig({
  test: {
    projects: [
      {
        extends: true,
        test: {
          name: 'quick',
          include: ['test/**/*.test.ts'],
          exclude: [...SLOW, ...ISOLATED],
          isolate: false,
        },
      },
      { extends: true, test: { name: 'quick-isolated', include: ISOLATED, exclude: SLOW } },
      { extends: true, test: { name: 'slow', include: SLOW } },
    ],
    setupFiles: ['test/support/seed.ts'],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 30_000 } },
    maxWorkers: 2,
    reporters: ['default', './test/support/skip-reporter.ts'],
  },
});
