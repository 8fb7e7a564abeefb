/** Finds which source file a line of the built package came from. The bundler heads each with a comment. */
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const HEADING = /^\/\/ ((?:src|shim|bench|node_modules)\/\S+)$/;
const UNBUNDLED = /^.*\/((?:src|shim|bench)\/.*\.ts)$/;

const sourcesByLine = new Map<string, string[]>();

function readHeadings(url: string): string[] {
  const file = fileURLToPath(url);
  let source = url;
  const lines = existsSync(file) ? readFileSync(file, 'utf8').split('\n') : [];
  return lines.map((line) => (source = HEADING.exec(line)?.[1] ?? source));
}

/** A path in the repository, such as `src/ipv4/header.ts`; for other people's code, `script` itself. */
export function sourceOf(script: string, line: number): string {
  const unbundled = UNBUNDLED.exec(script);
  if (unbundled || !script.startsWith('file:')) return unbundled?.[1] ?? script;
  if (!sourcesByLine.has(script)) sourcesByLine.set(script, readHeadings(script));
  return sourcesByLine.get(script)![line - 1] ?? script;
}
