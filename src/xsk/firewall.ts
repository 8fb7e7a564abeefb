/** Runs a Firewall's rules in the XDP program, so that what they drop never reaches a ring. */
import { BpfMap } from '../../shim/libbpf.ts';
import { libc } from '../../shim/libc.ts';
import { type Firewall, OFFLOAD, type RemoteRules, type RuleCounters } from '../filter/firewall.ts';
import { ANY_PROTOCOL, type CompiledRule } from '../filter/rule.ts';
import { u32 } from './claims.ts';
import type { XdpProgram } from './program.ts';

/** `struct rule` of bpf/ringstack.bpf.c, which starts with its two 64-bit counters. */
const RULE = { size: 96, ports: 16, flags: 24, prefixes: 32 } as const;
const ACTIVE_LIST = u32(0);

function encode(rule: CompiledRule): Uint8Array {
  const { source, destination, version, protocol, ipv6Protocol, needsPorts, drop } = rule;
  const struct = new Uint8Array(RULE.size);
  const ports = new Uint16Array(struct.buffer, RULE.ports);
  ports.set([source.firstPort, source.lastPort, destination.firstPort, destination.lastPort]);
  const flags = [version, protocol, ipv6Protocol, protocol === ANY_PROTOCOL, needsPorts, drop];
  struct.set(flags.map(Number), RULE.flags);
  const words = [[source, destination], ...source.rest.map((word, index) => [word, destination.rest[index]])];
  new Int32Array(struct.buffer, RULE.prefixes).set(
    words.flat().flatMap(({ address, mask }) => [address, mask]),
  );
  return struct;
}

/** A closed program filters nothing, so there is nothing to keep in step. */
const isOpen = (map: BpfMap): boolean => map.fd >= 0;

class KernelRules implements RemoteRules {
  readonly #lists: BpfMap;
  readonly #list: BpfMap;

  constructor(lists: BpfMap, rules: readonly CompiledRule[]) {
    this.#lists = lists;
    // An array cannot be empty. A zeroed rule allows, which is what having no rules does.
    this.#list = BpfMap.createInnerArray('rules', RULE.size, Math.max(rules.length, 1));
    rules.forEach((rule, index) => this.#list.set(u32(index), encode(rule)));
  }

  activate(): void {
    if (isOpen(this.#lists)) this.#lists.set(ACTIVE_LIST, u32(this.#list.fd));
  }

  addCountsTo(counters: readonly RuleCounters[]): void {
    const struct = new BigUint64Array(RULE.size / BigUint64Array.BYTES_PER_ELEMENT);
    counters.forEach((sum, index) => {
      const [packets, bytes] = this.#list.read(u32(index), struct);
      sum.packets += Number(packets);
      sum.bytes += Number(bytes);
    });
  }

  dispose(): void {
    libc().close(this.#list.fd);
  }
}

/**
 * Keeps the program's rules in step with `firewall`, whose counters then include the kernel's. A program
 * has one firewall at a time. The undo is safe to call twice, and is quicker once the program is closed.
 */
export function installFirewall(program: XdpProgram, firewall: Firewall): () => void {
  const lists = program.object.map('rule_lists');
  const stopOffloading = firewall[OFFLOAD]((rules) => new KernelRules(lists, rules));
  let installed = true;
  return () => {
    if (installed && isOpen(lists) && !program.isShared) lists.delete(ACTIVE_LIST);
    installed = false;
    stopOffloading();
  };
}
