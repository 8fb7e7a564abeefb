import manifest from './package.json' with { type: 'json' };
import { sourceOf, subpathsOf } from './scripts/build/entries.ts';

export default {
  entryPoints: subpathsOf(manifest).map(sourceOf),
  out: 'docs/api',
  readme: 'none',
  excludeExternals: true,
  excludeInternal: true,
  disableSources: true,
  // `npm run typecheck` does that.
  skipErrorChecking: true,
  // Options are put together from interfaces that are not exported. Their members show where they are inherited.
  validation: { notExported: false },
};
