import { firstMatch, NO_MATCH, totalLength } from './match.ts';
import { listRules, type Rules } from './syntax.ts';
import { type CompiledRule, overlooksIpv6 } from './rule.ts';

/** What one rule has decided since the rules were last replaced. */
export interface RuleCounters {
  /** The rule, as text. */
  rule: string;
  packets: number;
  /** The sum of the packets' lengths, IP headers included. */
  bytes: number;
}

/** A list of rules that is ready to run somewhere else, which is to say in the kernel. */
export interface RemoteRules {
  /** Takes the place of the list that ran there before. */
  activate(): void;
  addCountsTo(counters: readonly RuleCounters[]): void;
  dispose(): void;
}

export type Upload = (rules: readonly CompiledRule[]) => RemoteRules;

/** Names the method that src/xsk uses and that is no part of the public interface. */
export const OFFLOAD = Symbol('offload');
/** Likewise, for the xdp back end's warning. */
export const OVERLOOKS_IPV6 = Symbol('overlooksIpv6');

/**
 * Ordered rules for received IP packets. The first rule that matches decides, and a packet that matches
 * none is allowed. Give it to an xdp socket as the `firewall` option, or call `allows` on frames of your own.
 *
 * @example
 * const firewall = new Firewall(['allow udp from 10.0.0.0/8 to port 443', 'allow icmp', 'drop']);
 * const socket = await openSocket({ backend: 'xdp', iface: 'eth0', port: 443, firewall });
 * console.table(firewall.counters());
 */
export class Firewall {
  #rules: readonly CompiledRule[] = [];
  #counters: readonly RuleCounters[] = [];
  #remotes = new Map<Upload, RemoteRules>();

  /** @throws `ERR_INVALID_RULE`, with the rule's line or position. */
  constructor(rules: Rules = []) {
    this.replace(rules);
  }

  /**
   * Swaps every rule at once, wherever they run, and starts the counters from zero. If it throws, the old
   * rules stay in force.
   */
  replace(rules: Rules): void {
    const list = listRules(rules);
    const compiled = list.map((rule) => rule.compiled);
    const remotes = this.#uploadEverywhere(compiled);
    for (const remote of remotes.values()) remote.activate();
    for (const remote of this.#remotes.values()) remote.dispose();
    this.#remotes = remotes;
    this.#rules = compiled;
    this.#counters = list.map(({ text }) => ({ rule: text, packets: 0, bytes: 0 }));
  }

  /**
   * Judges and counts the IPv4 or IPv6 packet that starts at `ipAt`. The caller has checked that `frame` holds its
   * header and its total length.
   */
  allows(frame: Uint8Array, ipAt: number): boolean {
    const index = firstMatch(this.#rules, frame, ipAt);
    if (index === NO_MATCH) return true;
    const counters = this.#counters[index];
    counters.packets++;
    counters.bytes += totalLength(frame, ipAt);
    return !this.#rules[index].drop;
  }

  /** The rules in order, with what each has matched here and in the kernel. */
  counters(): RuleCounters[] {
    const counters = this.#counters.map((own) => ({ ...own }));
    for (const remote of this.#remotes.values()) remote.addCountsTo(counters);
    return counters;
  }

  /** Runs these rules, and all later ones, through `upload` too. Returns the undo, which keeps the counts. */
  [OFFLOAD](upload: Upload): () => void {
    const first = upload(this.#rules);
    this.#remotes.set(upload, first);
    first.activate();
    return () => {
      const remote = this.#remotes.get(upload);
      this.#remotes.delete(upload);
      remote?.addCountsTo(this.#counters);
      remote?.dispose();
    };
  }

  get [OVERLOOKS_IPV6](): boolean {
    return overlooksIpv6(this.#rules);
  }

  #uploadEverywhere(rules: readonly CompiledRule[]): Map<Upload, RemoteRules> {
    const remotes = new Map<Upload, RemoteRules>();
    try {
      for (const upload of this.#remotes.keys()) remotes.set(upload, upload(rules));
      return remotes;
    } catch (error) {
      for (const remote of remotes.values()) remote.dispose();
      throw error;
    }
  }
}
