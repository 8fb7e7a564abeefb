/** Rules of the core that no run can show, checked on its source. */
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';

const SOURCE = join(import.meta.dirname, '../../src');

function sourcesIn(folder, except) {
  return readdirSync(join(SOURCE, folder), { recursive: true })
    .map((name) => `${folder}/${name}`)
    .filter((path) => path.endsWith('.ts') && !except.test(path))
    .map((path) => ({ path, text: readFileSync(join(SOURCE, path), 'utf8') }));
}

it('QUIC and TLS take the time and their randomness from their caller', () => {
  // The event loop's side, set-up, and certificates, which OpenSSL judges by the system's clock.
  const outside = /(driver|connect|qlog|source-reader)\.ts$|\/(fleet|x509)\//;
  const forbidden =
    /Date\.now|new Date\(\)|performance|hrtime|Math\.random|set(Timeout|Interval|Immediate)|import \{[^}]*\brandom(Bytes|Fill|UUID)[^}]*\}|randomInt[^}]*\} from 'node:|SYSTEM\./;
  const sources = [...sourcesIn('quic', outside), ...sourcesIn('tls', outside)];
  expect(sources.length).toBeGreaterThan(40);
  expect(sources.filter(({ text }) => forbidden.test(text)).map(({ path }) => path)).toEqual([]);
});

it("no part of a connection writes another's fields", () => {
  // A part is a file of connection/, or another folder. A packet's draft is there for all of them to write.
  const sources = sourcesIn('quic', /quic\/[^/]*$|\/(endpoint|fleet)\//);
  const partOf = (path) => (path.includes('/connection/') ? path : dirname(path));
  const write =
    /(?:(?:\+\+|--)(?<a>[\w#.!]+)\.(?<b>\w+)\b(?!\.))|(?<c>[\w#\])!]+)\.(?<d>\w+)(?:\+\+|--| [-+|&?^]{0,2}= )/g;
  const writes = sources.flatMap(({ path, text }) =>
    [...text.matchAll(write)].map(({ groups: { a, b, c, d } }) => ({ path, owner: a ?? c, field: b ?? d })),
  );
  const isOwn = ({ path, field }) => {
    const declaration = new RegExp(`^ +(set ${field}\\(|${field}\\??(:| =))`, 'm');
    return sources.some((source) => partOf(source.path) === partOf(path) && declaration.test(source.text));
  };
  const isLocal = ({ owner, field }) =>
    /^(this|packet|#arrival|contents|parameters)$/.test(owner) || field === 'length';
  expect(writes.length).toBeGreaterThan(300);
  expect(writes.filter((each) => !isLocal(each) && !isOwn(each))).toEqual([]);
});
