/** Node's own `fetch`, for what needs no network. A replacement might not leave the network alone. */
export const nodeFetch: typeof fetch | undefined = String(globalThis.fetch).includes('internal/deps/undici')
  ? globalThis.fetch
  : undefined;
