/** Turns whatever form the rules came in into a checked list, or says which rule is wrong. */
import { toError } from '../common/errors.ts';
import { expected, invalidRule } from './errors.ts';
import { type CompiledRule, compileRule, type Rule } from './rule.ts';
import { formatRule, parseRule, splitStatements } from './syntax.ts';

/** As many as the XDP program tries. */
export const MAX_RULES = 4096;

/** Text with a rule on each line, or a list of rules as objects or text. */
export type Rules = string | readonly (Rule | string)[];

export interface ListedRule {
  readonly text: string;
  readonly compiled: CompiledRule;
}

function listed(place: string, read: () => Rule): ListedRule {
  try {
    const rule = read();
    return { compiled: compileRule(rule), text: formatRule(rule) };
  } catch (error) {
    throw invalidRule(`${place}: ${toError(error).message}`);
  }
}

function listText(source: string, place?: string): ListedRule[] {
  return splitStatements(source).map(({ line, text }) =>
    listed(place ?? `line ${line}`, () => parseRule(text)),
  );
}

function listItem(item: Rule | string, index: number): ListedRule[] {
  const place = `rule ${index + 1}`;
  return typeof item === 'string' ? listText(item, place) : [listed(place, () => item)];
}

export function listRules(rules: Rules): ListedRule[] {
  if (typeof rules !== 'string' && !Array.isArray(rules)) throw expected('text or an array of rules', rules);
  const list = typeof rules === 'string' ? listText(rules) : rules.flatMap(listItem);
  if (list.length <= MAX_RULES) return list;
  throw invalidRule(`a firewall holds ${MAX_RULES} rules at most, and these are ${list.length}.`);
}
