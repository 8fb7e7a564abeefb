import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { ERRORS, WARNINGS } from '../../src/common/error-codes.ts';
import * as http3 from '../../src/http/index.ts';
import * as quic from '../../src/quic/index.ts';
import * as socket from '../../src/socket/index.ts';
import { scratchFolder, start } from '../support/programs.ts';

const scratch = scratchFolder();
const source = ['src', 'shim', 'bench']
  .flatMap((folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name)))
  .filter((path) => path.endsWith('.ts') && !path.endsWith('error-codes.ts'))
  .map((path) => readFileSync(path, 'utf8'))
  .join('\n');
const found = (pattern) => new Set(Array.from(source.matchAll(pattern), ([, name]) => name));

it('every error code that the source gives is in the table, and the table has no other', () => {
  // A code that is only compared with may be one of Node's.
  const given = found(/(?<![=!]== |case )'(ERR_[A-Z0-9_]+)'/g);
  const listed = Object.values(ERRORS).flatMap(Object.keys);
  const isMadeFromItsReason = (code) => source.includes(`  ${code.replace('ERR_TLS_CERT_', '')}: [`);
  expect([...given].filter((code) => !listed.includes(code))).toEqual([]);
  expect(listed.filter((code) => !given.has(code) && !isMadeFromItsReason(code))).toEqual([]);
});

it('so is every warning code', () => {
  const variables = found(/(?:environment\('|_VARIABLE = ')(RINGSTACK_[A-Z0-9_]+)/g);
  const given = [...found(/'(RINGSTACK_[A-Z0-9_]+)'/g)].filter((name) => !variables.has(name));
  expect(given.sort()).toEqual(Object.keys(WARNINGS).sort());
});

it('docs/errors.md is what `npm run docs` writes', async () => {
  const fresh = join(scratch, 'errors.md');
  await start([
    process.execPath,
    '--import',
    'tsx',
    'scripts/errors-page.ts',
    'docs/errors.md',
    fresh,
  ]).succeeds();
  expect(readFileSync('docs/errors.md', 'utf8')).toBe(readFileSync(fresh, 'utf8'));
});

it('one instanceof covers every exported class', () => {
  const { SystemError, NativeUnavailableError, RingstackError } = socket;
  for (const { prototype } of [
    SystemError,
    NativeUnavailableError,
    quic.TlsError,
    quic.QuicError,
    http3.Http3Error,
  ])
    expect(prototype).toBeInstanceOf(RingstackError);
  expect([quic.RingstackError, http3.RingstackError]).toEqual([RingstackError, RingstackError]);
});
