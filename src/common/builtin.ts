/**
 * Node's own modules, for code that must also load where there are none. A bundler for browsers would try to resolve an
 * import. Undefined outside Node.
 */
export const builtin: typeof process.getBuiltinModule | undefined =
  globalThis.process?.getBuiltinModule?.bind(globalThis.process);
