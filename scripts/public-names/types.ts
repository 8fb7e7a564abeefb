/**
 * The library's names, each as the steps that lead a user to it: `ringstack/quic connect (0) .alpn` is an option in
 * `connect`'s first argument. No step names a type that is not exported, so those may be renamed and moved freely.
 */
import { join } from 'node:path';
import ts from 'typescript';

interface Step {
  readonly name: string;
  /** Declared by Node or the language. It keeps a name alive, but is not ours to list. */
  readonly foreign?: boolean;
  readonly type?: () => ts.Type;
}

const HIDDEN = ts.ModifierFlags.Private | ts.ModifierFlags.Protected;

function isForeign({ declarations = [] }: ts.Symbol): boolean {
  return declarations.some((node) => node.getSourceFile().fileName.includes('/node_modules/'));
}

/** The compiler calls `[Symbol.dispose]` `__@dispose@12`. */
const SYMBOL_KEY = /^__@(\w+)@\d+$/;

/** A member under a symbol of our own is as private as a `#member`. */
function isReachable(member: string): boolean {
  const symbol = SYMBOL_KEY.exec(member)?.[1];
  return symbol ? symbol in Symbol : !/^(#|__#|prototype$)/.test(member);
}

function isHidden(node: ts.Declaration | undefined): boolean {
  if (!node) return false;
  const internal = ts.getJSDocTags(node).some(({ tagName }) => tagName.text === 'internal');
  return internal || (ts.getCombinedModifierFlags(node) & HIDDEN) !== 0;
}

export class LibraryNames {
  readonly #checker: ts.TypeChecker;
  readonly #exports = new Map<string, Step[]>();

  /** `entries` has the source file of each subpath. */
  constructor(root: string, entries: Record<string, string>) {
    const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile);
    const { options } = ts.parseJsonConfigFileContent(config, ts.sys, root, {}, join(root, 'tsconfig.json'));
    const program = ts.createProgram(Object.values(entries), options);
    this.#checker = program.getTypeChecker();
    for (const [subpath, file] of Object.entries(entries)) {
      const module = this.#checker.getSymbolAtLocation(program.getSourceFile(file)!)!;
      this.#exports.set(subpath, this.#exportsOf(module));
    }
  }

  /** Lists a type's members once, by the shortest way to it, and again for each export that takes or gives it. */
  list(): string[] {
    const queue = [...this.#exports].flatMap(([subpath, steps]) =>
      steps.map((step) => ({ path: [subpath, step.name], step })),
    );
    const seen = new Set<ts.Type>();
    for (const { path, step } of queue) {
      for (const type of this.#partsOf(step.type?.())) {
        if (seen.has(type) && path.length > 2 && !(path.length === 3 && step.name.startsWith('('))) continue;
        seen.add(type);
        for (const next of this.#stepsFrom(type)) {
          if (!next.foreign) queue.push({ path: [...path, next.name], step: next });
        }
      }
    }
    // Arguments and results have no names: they count only as the way to one.
    return queue.filter(({ step }) => !step.name.startsWith('(')).map(({ path }) => path.join(' '));
  }

  /** Follows the steps, so it does not matter by which way `list` would reach the name today. */
  has(line: string): boolean {
    const [subpath, first, ...rest] = line.split(' ');
    let steps = this.#exports.get(subpath)?.filter(({ name }) => name === first) ?? [];
    for (const wanted of rest) {
      const types = steps.flatMap((step) => this.#partsOf(step.type?.()));
      if (wanted.startsWith('=') && types.some(({ flags }) => flags & ts.TypeFlags.String)) return true;
      steps = types.flatMap((type) => this.#stepsFrom(type)).filter(({ name }) => name === wanted);
    }
    return steps.length > 0;
  }

  /** A class is both a value, `Name`, and the type of its instances, `type:Name`. */
  #exportsOf(module: ts.Symbol, prefix = ''): Step[] {
    const checker = this.#checker;
    const values = checker.getTypeOfSymbol(module);
    return checker.getExportsOfModule(module).flatMap((exported) => {
      const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
      const name = prefix + exported.name;
      if (symbol.flags & ts.SymbolFlags.ValueModule && !(symbol.flags & ts.SymbolFlags.Function)) {
        return this.#exportsOf(symbol, `${name}.`);
      }
      const steps: Step[] = [];
      if (checker.getPropertyOfType(values, exported.name)) {
        steps.push({ name, type: () => checker.getTypeOfSymbol(symbol) });
      }
      if (symbol.flags & ts.SymbolFlags.Type) {
        steps.push({ name: `type:${name}`, type: () => checker.getDeclaredTypeOfSymbol(symbol) });
      }
      return steps;
    });
  }

  /** Looks through unions, and through containers such as arrays, records and promises. */
  #partsOf(type: ts.Type | undefined, parts = new Set<ts.Type>()): ts.Type[] {
    if (type && !parts.has(type)) {
      parts.add(type);
      for (const part of this.#contentsOf(type)) this.#partsOf(part, parts);
    }
    return [...parts].filter((part) => !part.isUnion());
  }

  #contentsOf(type: ts.Type): readonly (ts.Type | undefined)[] {
    if (type.isUnion()) return type.types;
    if (type.flags & ts.TypeFlags.TypeParameter) return [type.getConstraint()];
    if (!(type.flags & ts.TypeFlags.Object)) return [];
    const isGeneric = (type as ts.ObjectType).objectFlags & ts.ObjectFlags.Reference;
    if (!isGeneric || (type.symbol && !isForeign(type.symbol))) return [type.getStringIndexType()];
    return this.#checker.getTypeArguments(type as ts.TypeReference);
  }

  #stepsFrom(type: ts.Type): Step[] {
    const checker = this.#checker;
    if (type.isStringLiteral()) return /^\S+$/.test(type.value) ? [{ name: `=${type.value}` }] : [];
    if (!(type.flags & (ts.TypeFlags.Object | ts.TypeFlags.Intersection))) return [];
    const members = type
      .getProperties()
      .filter(({ name, valueDeclaration }) => isReachable(name) && !isHidden(valueDeclaration))
      .map((symbol) => ({
        name: `.${symbol.name.replace(SYMBOL_KEY, '@$1').replaceAll(' ', '%20')}`,
        foreign: isForeign(symbol) || checker.isTupleType(type),
        type: () => checker.getTypeOfSymbol(symbol),
      }));
    const calls = [...type.getCallSignatures(), ...type.getConstructSignatures()]
      .filter(({ declaration }) => !isHidden(declaration))
      .flatMap((signature) => [
        { name: '()', type: () => signature.getReturnType() },
        ...signature.parameters.map((parameter, index) => ({
          name: `(${index})`,
          type: () => checker.getTypeOfSymbol(parameter),
        })),
      ]);
    return [...members, ...calls];
  }
}
