import { expect, it, vi } from 'vitest';
import { SHA256, SHA384 } from '../../src/crypto/hashes.ts';
import { availableProviders } from '../../src/crypto/providers.ts';

vi.mock('node:crypto', async (original) => ({ ...(await original()), getFips: () => 1 }));

it('leaves hashing to node:crypto in FIPS mode', () => {
  const before = [SHA256.functions, SHA384.functions];
  expect(availableProviders()).toContain('openssl');
  expect(SHA256.functions).toBe(before[0]);
  expect(SHA384.functions).toBe(before[1]);
});
