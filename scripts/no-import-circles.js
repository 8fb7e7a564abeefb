// An ESLint rule. The files of one folder may name each other's types; every other circle is refused.
// eslint-plugin-import's `no-cycle` passes over all type imports, which tie folders together too.
import { readFileSync, statSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import ts from 'typescript';

const PARSING = { languageVersion: ts.ScriptTarget.Latest, jsDocParsingMode: ts.JSDocParsingMode.ParseNone };

/** By file. An editor keeps this module loaded, so an entry holds only until its file changes. */
const scanned = new Map();

/** @param {ts.Node} node @returns {ts.Node | undefined} */
function specifierOf(node) {
  if (ts.isImportDeclaration(node) || ts.isExportDeclaration(node)) return node.moduleSpecifier;
  if (ts.isImportTypeNode(node)) return node.argument.literal;
  const isDynamic = ts.isCallExpression(node) && node.expression.kind === ts.SyntaxKind.ImportKeyword;
  return isDynamic ? node.arguments[0] : undefined;
}

/** @param {ts.Node} node */
function isTypeOnly(node) {
  return ts.isImportTypeNode(node) || Boolean((node.importClause ?? node).isTypeOnly);
}

/** The project's own files that `text` imports. @param {string} file @param {string} text */
function importsIn(file, text) {
  const imports = [];
  const visit = (node) => {
    const { text: path = '', end } = specifierOf(node) ?? {};
    if (/^\..*\.[jt]s$/.test(path)) {
      const target = resolve(dirname(file), path);
      if (!isTypeOnly(node) || dirname(target) !== dirname(file)) imports.push({ target, pos: end });
    }
    ts.forEachChild(node, visit);
  };
  visit(ts.createSourceFile(file, text, PARSING));
  return imports;
}

/** @param {string} file @returns {string[]} */
function targetsOf(file) {
  const changed = statSync(file, { throwIfNoEntry: false })?.mtimeMs;
  if (changed === undefined) return [];
  if (scanned.get(file)?.changed !== changed) {
    const targets = importsIn(file, readFileSync(file, 'utf8')).map(({ target }) => target);
    scanned.set(file, { changed, targets });
  }
  return scanned.get(file).targets;
}

/**
 * The shortest chain of imports from `start` to `goal`. Adds to `deadEnds` the files that cannot reach it.
 * @param {string} start @param {string} goal @param {Set<string>} deadEnds @returns {string[] | undefined}
 */
function chainBetween(start, goal, deadEnds) {
  const chains = new Map([[start, [start]]]);
  for (const [file, chain] of chains) {
    if (file === goal) return chain;
    for (const next of targetsOf(file)) {
      if (!chains.has(next) && !deadEnds.has(next)) chains.set(next, [...chain, next]);
    }
  }
  for (const file of chains.keys()) deadEnds.add(file);
  return undefined;
}

/** @type {import('eslint').Rule.RuleModule} */
export default {
  meta: { type: 'problem', messages: { circle: 'Import circle: {{chain}}' }, schema: [] },
  create: (context) => ({
    Program() {
      const { filename, sourceCode, cwd } = context;
      const deadEnds = new Set();
      for (const { target, pos } of importsIn(filename, sourceCode.text)) {
        const files = chainBetween(target, filename, deadEnds);
        if (!files) continue;
        const chain = [filename, ...files].map((file) => relative(cwd, file)).join(' → ');
        context.report({ loc: sourceCode.getLocFromIndex(pos), messageId: 'circle', data: { chain } });
      }
    },
  }),
};
