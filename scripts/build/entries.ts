/** The source file behind each file of dist/ that package.json names. */
export function sourceOf(name: string): string {
  if (name === 'cli') return 'src/cli/main.ts';
  return `src/${name === 'http3' ? 'http' : name}/index.ts`;
}
