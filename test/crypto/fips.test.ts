import { expect, it, vi } from 'vitest';
import { SHA256, SHA384 } from '../../src/crypto/suites.ts';
import { availableProviders, selectProvider } from '../../src/crypto/providers.ts';
import { describeWith, NEEDS_IPSEC_MB } from '../support/requirements.ts';

vi.mock('node:crypto', async (original) => ({ ...(await original()), getFips: () => 1 }));

it('leaves hashing to node:crypto in FIPS mode', () => {
  const before = [SHA256.functions, SHA384.functions];
  expect(availableProviders()).toContain('openssl');
  expect(SHA256.functions).toBe(before[0]);
  expect(SHA384.functions).toBe(before[1]);
});

describeWith(NEEDS_IPSEC_MB, 'with ipsec-mb at hand', () => {
  it('takes it in FIPS mode only by name', () => {
    expect([selectProvider().name, selectProvider('ipsec-mb').name]).toEqual(['openssl', 'ipsec-mb']);
  });
});
