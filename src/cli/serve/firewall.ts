/** The firewall of `serve`: its rules from flags and a file, and its counters as a table. */
import { RingstackError, toError } from '../../common/errors.ts';
import { Firewall, type RuleCounters } from '../../filter/index.ts';
import { listRules } from '../../filter/syntax.ts';
import { warn } from '../../common/messages.ts';
import { readFlagFile, refuse } from '../flags/arguments.ts';
import { decodeText } from '../flags/identity.ts';
import type { NetworkFlags } from '../flags/network.ts';
import type { PolicyFlags } from '../flags/limits.ts';

/** No rules at all is refused: a truncated file or an unset variable must not open the firewall. */
function checked(origin: string, text: string): string {
  try {
    if (listRules(text).length > 0) return text;
  } catch (error) {
    throw new RingstackError('ERR_INVALID_RULE', `${origin}, ${toError(error).message}`);
  }
  throw new RingstackError(
    'ERR_INVALID_RULE',
    `${origin} holds no rule. To let everything in, write \`allow\`.`,
  );
}

function readRules({ rule = [], rules: path }: PolicyFlags): string[] {
  const inline = rule.map((text) => checked(`--rule '${text}'`, text));
  const file = readFlagFile('--rules', path);
  // Rules are ASCII, so any other encoding differs only in the comments.
  return file ? [...inline, checked(`--rules ${path}`, decodeText(file) ?? String(file))] : inline;
}

export function loadFirewall(flags: PolicyFlags & NetworkFlags): Firewall | undefined {
  const rules = readRules(flags);
  if (rules.length > 0) return new Firewall(rules);
  if (flags.firewallIn) refuse('--firewall-in needs --rule or --rules.');
  return undefined;
}

export function reloadFirewall(
  firewall: Firewall,
  flags: PolicyFlags,
  tellWorkers: (rules: string[]) => void,
): void {
  try {
    const rules = readRules(flags);
    firewall.replace(rules);
    tellWorkers(rules);
    console.log(`reloaded: ${describeRules(firewall)}`);
  } catch (error) {
    warn(`keeping the old rules: ${toError(error).message}`);
  }
}

export const rulesOf = (firewall: Firewall): string[] => firewall.counters().map(({ rule }) => rule);

export function describeRules(firewall: Firewall): string {
  const { length } = rulesOf(firewall);
  return `filtering by ${length} ${length === 1 ? 'rule' : 'rules'}`;
}

export function counterTable(counters: readonly RuleCounters[]): string {
  return [{ packets: 'packets', bytes: 'bytes', rule: 'rule' }, ...counters]
    .map(
      ({ packets, bytes, rule }) => `${String(packets).padStart(12)} ${String(bytes).padStart(15)}  ${rule}`,
    )
    .join('\n');
}
