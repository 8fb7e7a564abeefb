/** Devices that get their frames through another: VLANs and macvlans on it, and bridges and bonds over it. */
import type { Interface } from './interfaces.ts';

/** Those of `all` that are stacked on the interface `index`, at any height. */
export function stackedOn(index: number, all: readonly Interface[]): Interface[] {
  const found = new Set(all.filter((iface) => iface.index === index));
  for (const below of found) {
    for (const iface of all)
      if (iface.lower === below.index || iface.index === below.master) found.add(iface);
  }
  return [...found].slice(1);
}

/** Those of `all` that the interface `index` is stacked on, at any depth. */
export function beneath(index: number, all: readonly Interface[]): Interface[] {
  return all.filter((below) => stackedOn(below.index, all).some((iface) => iface.index === index));
}
