/** Between the standard `Headers` and the plain records of the stream interface. */
import type { IncomingHeaders } from '../api.ts';

export function toHeaderList(headers: IncomingHeaders): [string, string][] {
  const list: [string, string][] = [];
  for (const name in headers) {
    const value = headers[name];
    if (typeof value === 'string') list.push([name, value]);
    else for (const item of value ?? []) list.push([name, item]);
  }
  return list;
}

export function toRecord(headers: Headers): Record<string, string | string[]> {
  const record = Object.create(null) as Record<string, string | string[]>;
  for (const [name, value] of headers) record[name] = value;
  if ('set-cookie' in record) record['set-cookie'] = headers.getSetCookie();
  return record;
}
