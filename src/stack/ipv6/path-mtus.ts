import { MIN_MTU } from '../../ipv6/index.ts';

export const PATH_MTU_LIMITS = { destinations: 1024, lifetimeMs: 600_000 } as const;

/** What routers have said of paths. None of them fragments IPv6, so the sender has to remember. */
export class PathMtus {
  /** Oldest first. */
  readonly #paths = new Map<string, { mtu: number; expiresAt: number }>();

  get size(): number {
    return this.#paths.size;
  }

  /** Infinity if nothing is known. */
  to(destination: string, now: number): number {
    if (this.#paths.size === 0) return Infinity;
    const path = this.#paths.get(destination);
    if (path && path.expiresAt <= now) this.#paths.delete(destination);
    return path && path.expiresAt > now ? path.mtu : Infinity;
  }

  /** A report can only lower it, and never below what every link carries. */
  lower(destination: string, mtu: number, now: number): void {
    if (mtu < MIN_MTU || mtu >= this.to(destination, now)) return;
    this.#paths.delete(destination);
    if (this.#paths.size === PATH_MTU_LIMITS.destinations)
      this.#paths.delete(this.#paths.keys().next().value!);
    this.#paths.set(destination, { mtu, expiresAt: now + PATH_MTU_LIMITS.lifetimeMs });
  }
}
