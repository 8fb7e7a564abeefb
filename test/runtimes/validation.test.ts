/** The path validator of Deno and Bun gives the verdicts that OpenSSL gives on Node. */
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { expect, it } from 'vitest';
import { trustFrom } from '../../src/tls/x509/trust.ts';
import { scratchFolder } from '../support/programs.ts';
import { describeRuntimes } from './runtime.ts';
import { faulty, sound, toInput } from './unusual-chains.ts';

// No subpath exports it, and no server of ours would send these chains.
const outfile = join(scratchFolder(), 'trust.mjs');
buildSync({ entryPoints: ['src/tls/x509/trust.ts'], bundle: true, platform: 'node', format: 'esm', outfile });

function accepts(trustFrom, { chain, options, holder }) {
  try {
    const certificates = chain.map((one) => Uint8Array.from(atob(one), (byte) => byte.charCodeAt(0)));
    return !!trustFrom(options, holder).check(certificates, holder === 'server' ? 'www.a.test' : undefined);
  } catch (error) {
    if (!/^ERR_TLS_/.test(error.code)) throw error;
    return false;
  }
}

describeRuntimes(({ run }) => {
  const task = `async (load, input) => (${accepts})((await load(${JSON.stringify(`file://${outfile}`)})).trustFrom, input)`;

  it.each(Object.entries({ ...sound, ...faulty }))('agrees with Node on %s', async (title, chain) => {
    const input = toInput(chain);
    const expected = title in sound;
    expect({ node: accepts(trustFrom, input), there: await run(task, input) }).toEqual({
      node: expected,
      there: expected,
    });
  });
});
