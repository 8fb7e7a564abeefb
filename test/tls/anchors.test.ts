import { afterEach, expect, it, vi } from 'vitest';
import { hasPartialChains, PathValidator } from '../../src/tls/x509/path-validation.ts';
import { readCertificateEntries, readCertificates } from '../../src/tls/x509/pem.ts';
import { cases } from './chains.ts';

vi.mock('../../src/tls/x509/path-validation.ts', { spy: true });
afterEach(() => hasPartialChains.mockReset());

const comparable = cases.filter(([name]) => name !== 'an unknown critical extension');

it.runIf(hasPartialChains()).each(comparable)(
  'a Node without partial chains gives the same verdict, whichever certificate is trusted, on %s',
  async (_, make) => {
    const chain = readCertificates((await make()).cert, 'cert');
    const verdicts = (isNative) => {
      hasPartialChains.mockReturnValue(isNative);
      return chain.map((trusted) => {
        const anchors = readCertificateEntries(String(trusted), 'ca');
        return new PathValidator({ anchors, partial: true }).problemWith(chain) === undefined;
      });
    };
    expect(verdicts(false)).toEqual(verdicts(true));
  },
);
