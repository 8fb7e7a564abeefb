import { expect, it } from 'vitest';
import { hasPartialChains, PathValidator } from '../../src/tls/x509/path-validation.ts';
import { readCertificateEntries, readCertificates } from '../../src/tls/x509/pem.ts';
import { cases } from './chains.ts';

const comparable = cases.filter(([name]) => name !== 'an unknown critical extension');

it.runIf(hasPartialChains()).each(comparable)(
  'a Node without partial chains gives the same verdict, whichever certificate is trusted, on %s',
  async (_, make) => {
    const chain = readCertificates((await make()).cert, 'cert');
    const verdicts = (isNative) =>
      chain.map((trusted) => {
        const anchors = readCertificateEntries(String(trusted), 'ca');
        return new PathValidator({ anchors, partial: true }, () => isNative).problemWith(chain) === undefined;
      });
    expect(verdicts(false)).toEqual(verdicts(true));
  },
);
