/** Several processes under one XDP program, each with its own queues. No part of the public interface. */
import type { MapFds } from '../../shim/libbpf.ts';

/** Names the option of `XskDevice.open`. */
export const SHARE = Symbol('share');

/** A program that another process has attached, and this one's place among the `count` that share the queues. */
export interface Share {
  readonly maps: MapFds;
  readonly native: boolean;
  readonly index: number;
  readonly count: number;
}

export function ownQueues(queues: number, share: Share | undefined): number[] {
  const all = Array.from({ length: queues }, (_, queue) => queue);
  return share ? all.filter((queue) => queue % share.count === share.index) : all;
}
