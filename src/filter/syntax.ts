/** Rules as text: `allow|drop [PROTOCOL] [from [PREFIX] [port PORTS]] [to [PREFIX] [port PORTS]]`. */
import { expected, invalidRule } from './errors.ts';
import { type Ports, PROTOCOLS, type Rule } from './rule.ts';

/** The text of one rule, and the line that it is on. */
export interface Statement {
  readonly line: number;
  readonly text: string;
}

/** A line break or `;` ends a rule, and `#` starts a comment. */
export function splitStatements(text: string): Statement[] {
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
export function parseRule(text: string): Rule {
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

export function formatRule({ action, protocol, from, fromPort, to, toPort }: Rule): string {
  const head = protocol === undefined ? [action] : [action, protocol];
  return [...head, ...formatSide('from', from, fromPort), ...formatSide('to', to, toPort)].join(' ');
}
