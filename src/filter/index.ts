/**
 * `ringstack/filter`: a stateless firewall for IPv4 and IPv6. AF_XDP takes packets before netfilter sees them, so these
 * rules stand in for it, in TypeScript or in the XDP program.
 *
 * @module ringstack/filter
 */
export { Firewall, type RuleCounters } from './firewall.ts';
export type { Rules } from './syntax.ts';
export type { Ports, Rule } from './rule.ts';
