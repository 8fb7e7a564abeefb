import { defineConfig } from 'vitest/config';

/** For use in a guest, where starting a process or loading a module costs seconds: one of each. */
export default defineConfig({
  test: {
    include: ['test/drivers/**/*.guest.ts', 'test/**/*.test.ts'],
    setupFiles: ['test/support/seed.ts'],
    testTimeout: 300_000,
    hookTimeout: 300_000,
    maxWorkers: 1,
    isolate: false,
    // The host fills this before a guest boots, which saves the guest the work of transforming TypeScript.
    experimental: { fsModuleCache: true },
  },
});
