/** A response's head, as `-i` and `-I` write it. */
import { isUtf8 } from 'node:buffer';
import type { IncomingHeaders } from '../../http3/api.ts';

export function formatHead(status: number, headers: IncomingHeaders): Buffer {
  const lines = Object.entries(headers).flatMap(([name, values = []]) =>
    [values].flat().map((value) => `${name}: ${withoutControls(value)}`),
  );
  return Buffer.from([`HTTP/3 ${status} `, ...lines, '', ''].join('\r\n'), 'latin1');
}

/** A character here is a byte. HTTP/3 refuses the C0 controls, but a terminal obeys those of C1 too. */
function withoutControls(value: string): string {
  return value.replace(isUtf8(Buffer.from(value, 'latin1')) ? /\xc2[\x80-\x9f]/g : /[\x80-\x9f]/g, '?');
}
