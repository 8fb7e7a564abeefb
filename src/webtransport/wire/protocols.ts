/** `wt-available-protocols` and `wt-protocol`: structured fields (RFC 9651) that hold strings. */

const STRING = String.raw`"((?:[ !#-[\]-~]|\\["\\])*)"`;
const PARAMETER = String.raw`; *[a-z*][a-z0-9_.*-]*(?:=(?:${STRING}|[^\s",;]+))?`;
const MEMBER = new RegExp(String.raw`${STRING}(?:${PARAMETER})*(?:[ \t]*,[ \t]*(?!$)|$)`, 'gy');

export function emitProtocols(names: readonly string[]): string {
  return names.map((name) => `"${name.replace(/["\\]/g, '\\$&')}"`).join(', ');
}

/** A field with anything else in it counts as absent. */
export function parseProtocols(field: string | string[] = ''): string[] {
  const members = [...String(field).matchAll(MEMBER)];
  const isWhole = members.reduce((length, [text]) => length + text.length, 0) === field.length;
  return isWhole ? members.map(([, name]) => name.replace(/\\(.)/g, '$1')) : [];
}
