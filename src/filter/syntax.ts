/** Rules as text: `allow|drop [PROTOCOL] [from [PREFIX] [port PORTS]] [to [PREFIX] [port PORTS]]`. */
import { toError } from '../common/errors.ts';
import {
  type CompiledRule,
  compileRule,
  expected,
  invalidRule,
  type Ports,
  PROTOCOLS,
  type Rule,
} from './rule.ts';

/** As many as the XDP program tries. */
export const MAX_RULES = 4096;

/** Text with a rule on each line, or a list of rules as objects or text. */
export type Rules = string | readonly (Rule | string)[];

export interface ListedRule {
  readonly text: string;
  readonly compiled: CompiledRule;
}

/** A line break or `;` ends a rule, and `#` starts a comment. */
function splitStatements(text: string): { line: number; text: string }[] {
  return text.split(/\r\n|[\n\r\u0085\u2028\u2029]/).flatMap((line, index) =>
    line
      .split('#', 1)[0]
      .split(';')
      .map((part) => ({ line: index + 1, text: part.trim() }))
      .filter((statement) => statement.text !== ''),
  );
}

function take(words: string[], keyword: string): boolean {
  if (words[0] !== keyword) return false;
  words.shift();
  return true;
}

function takeProtocol(words: string[]): Rule['protocol'] {
  if (/^\d+$/.test(words[0])) return Number(words.shift());
  if (Object.hasOwn(PROTOCOLS, words[0])) return words.shift() as keyof typeof PROTOCOLS;
  return undefined;
}

function takePorts(words: string[]): Ports {
  const word = words.shift();
  const [, first, last] = /^(\d+)(?:-(\d+))?$/.exec(word ?? '') ?? [];
  if (!first) throw expected('a port or a range, such as 443 or 5000-5999', word);
  return last ? [Number(first), Number(last)] : Number(first);
}

function takeSide(words: string[], keyword: 'from' | 'to'): [prefix?: string, ports?: Ports] {
  if (!take(words, keyword)) return [];
  const prefix = words[0] === 'port' ? 'any' : words.shift();
  if (prefix === undefined) throw expected(`an address, any or port after ${keyword}`, prefix);
  return [prefix === 'any' ? undefined : prefix, take(words, 'port') ? takePorts(words) : undefined];
}

/** Checks the grammar. `compileRule` checks the values. */
function parseRule(text: string): Rule {
  const words = text.toLowerCase().split(/\s+/);
  const action = words.shift();
  if (action !== 'allow' && action !== 'drop') throw expected('allow or drop', action);
  const protocol = takeProtocol(words);
  const [from, fromPort] = takeSide(words, 'from');
  const [to, toPort] = takeSide(words, 'to');
  if (words[0] === 'port') throw invalidRule('say whose port it is, with `to port` or `from port`.');
  if (words.length > 0) {
    throw expected(
      'udp, tcp, icmp, icmpv6 or a protocol number, then `from ...`, then `to ...`, or the end',
      words[0],
    );
  }
  return { action, protocol, from, fromPort, to, toPort };
}

function formatSide(keyword: string, prefix: string | undefined, ports: Ports | undefined): string[] {
  const words = prefix === undefined ? [] : [prefix];
  if (ports !== undefined) words.push('port', [ports].flat().join('-'));
  return words.length > 0 ? [keyword, ...words] : [];
}

function formatRule({ action, protocol, from, fromPort, to, toPort }: Rule): string {
  const head = protocol === undefined ? [action] : [action, protocol];
  return [...head, ...formatSide('from', from, fromPort), ...formatSide('to', to, toPort)].join(' ');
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

/** Turns whatever form the rules came in into a checked list, or says which rule is wrong. */
export function listRules(rules: Rules): ListedRule[] {
  if (typeof rules !== 'string' && !Array.isArray(rules)) throw expected('text or an array of rules', rules);
  const list = typeof rules === 'string' ? listText(rules) : rules.flatMap(listItem);
  if (list.length <= MAX_RULES) return list;
  throw invalidRule(`a firewall holds ${MAX_RULES} rules at most, and these are ${list.length}.`);
}
