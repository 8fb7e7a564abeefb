/** The source file behind each file of dist/ that package.json names. */
export function sourceOf(name: string): string {
  if (name === 'cli') return 'src/cli/main.ts';
  return `src/${name === 'http3' ? 'http' : name}/index.ts`;
}

/** The names that follow `ringstack/` in an import. */
export function subpathsOf(manifest: { exports: object }): string[] {
  return Object.keys(manifest.exports)
    .filter((subpath) => subpath !== './package.json')
    .map((subpath) => subpath.slice('./'.length));
}
