/** The value of a `priority` field or a PRIORITY_UPDATE frame (RFC 9218 §4): a dictionary of RFC 8941. */

export interface Priority {
  /** From 0, the most urgent, to 7. */
  readonly urgency: number;
  readonly incremental: boolean;
}

export const DEFAULT_PRIORITY: Priority = { urgency: 3, incremental: false };
export const MAX_PRIORITY_LENGTH = 1024;
const LEAST_URGENT = 7;

const KEY = String.raw`[a-z*][a-z0-9_.*-]*`;
const BARE_ITEM = [
  String.raw`-?\d{1,12}\.\d{1,3}`,
  String.raw`-?\d{1,15}`,
  String.raw`"(?:[ !#-[\]-~]|\\["\\])*"`,
  String.raw`[A-Za-z*][\w!#$%&'*+.^\x60|~:/-]*`,
  String.raw`:[A-Za-z0-9+/=]*:`,
  String.raw`\?[01]`,
].join('|');
const PARAMETERS = `(?:; *${KEY}(?:=(?:${BARE_ITEM}))?)*`;
const ITEM = `(?:${BARE_ITEM})${PARAMETERS}`;
const INNER_LIST = String.raw`\( *(?:${ITEM}(?: +${ITEM})* *)?\)`;
const MEMBER = new RegExp(
  `(${KEY})(?:=(${BARE_ITEM}|${INNER_LIST}))?${PARAMETERS}[ \t]*(?:,[ \t]*(?!$)|$)`,
  'y',
);
const INTEGER = /^-?\d+$/;

/** What `text` leaves out, or gives a wrong type or range, is as in `base`. Undefined if it is no dictionary. */
export function parsePriority(text: string, base = DEFAULT_PRIORITY): Priority | undefined {
  if (text.length > MAX_PRIORITY_LENGTH) return undefined;
  let { urgency, incremental } = base;
  MEMBER.lastIndex = text.search(/[^ ]|$/);
  while (MEMBER.lastIndex < text.length) {
    const member = MEMBER.exec(text);
    if (!member) return undefined;
    const [, key, value = '?1'] = member;
    if (key === 'u') {
      const number = INTEGER.test(value) ? Number(value) : NaN;
      urgency = number >= 0 && number <= LEAST_URGENT ? Math.abs(number) : base.urgency;
    } else if (key === 'i') {
      incremental = value.startsWith('?') ? value === '?1' : base.incremental;
    }
  }
  return { urgency, incremental };
}
