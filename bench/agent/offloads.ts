/** Switches an interface's offloads with ethtool, and puts them back. */
import { execFileSync, spawnSync } from 'node:child_process';

/** By the names that `ethtool -k` prints. */
export type Features = Readonly<Record<string, boolean>>;

function changeableFeatures(iface: string): Features {
  const listing = execFileSync('ethtool', ['-k', iface], { encoding: 'utf8', stdio: 'pipe' });
  const lines = [...listing.matchAll(/^\s*([\w-]+): (on|off)(?: \[requested (on|off)\])?$/gm)];
  // A feature that is off only because it needs another one is kept as it was asked for.
  return Object.fromEntries(lines.map(([, name, state, asked = state]) => [name, asked === 'on']));
}

export class Offloads {
  readonly #iface: string;
  #original: Features | undefined;
  #current: Features = {};

  constructor(iface: string) {
    this.#iface = iface;
  }

  /** Features that are not named go back to what they were at first. Those the device lacks are skipped. */
  set(features: Features): void {
    if (!this.#original) this.#original = this.#current = changeableFeatures(this.#iface);
    const wanted = Object.entries(this.#original).map(([name, on]) => [name, features[name] ?? on] as const);
    const changes = wanted.filter(([name, on]) => this.#current[name] !== on);
    if (changes.length === 0) return;
    this.#current = Object.fromEntries(wanted);
    const words = changes.flatMap(([name, on]) => [name, on ? 'on' : 'off']);
    // It exits with 1 also when a feature is held off by another, so the state is read back instead.
    const { stderr } = spawnSync('ethtool', ['-K', this.#iface, ...words], { encoding: 'utf8' });
    const now = changeableFeatures(this.#iface);
    const stuck = changes.find(([name, on]) => now[name] !== on);
    if (!stuck) return;
    this.#current = now;
    throw new Error(`ethtool could not change ${stuck[0]} on ${this.#iface}: ${stderr.trim()}`);
  }

  restore(): void {
    if (this.#original) this.set({});
  }
}
