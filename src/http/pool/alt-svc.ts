/** The Alt-Svc field (RFC 7838 §3), as far as it offers HTTP/3. */
import type { IncomingHeaders } from '../../http3/api.ts';
import { withoutBrackets } from '../../quic/endpoint/resolve.ts';

/** The default of `ma`, and also the most that we take. */
const MAX_AGE_SECONDS = 86_400;
const MEMBER = /(?:[^,"]|"(?:[^"\\]|\\.)*"?)+/g;
const OFFER = /^h3="([\w.-]*|\[[\da-fA-F:.]+\]):(\d+)"/;
const MAX_AGE = /;\s*ma="?(\d+)/i;

export interface Alternative {
  readonly at: URL;
  /** By `performance.now()`. */
  until: number;
}

/**
 * The first fresh offer, unless that is of `origin` itself. `origin` is where we connect, and `servername` is whom we
 * expect there. If they differ the caller has chosen the host, so only another port is taken.
 */
export function parseAltSvc(
  headers: IncomingHeaders,
  origin: URL,
  servername: string,
): Alternative | undefined {
  const members = (String(headers['alt-svc']).match(MEMBER) ?? []).map((member) => member.trim());
  if (members.includes('clear')) return undefined;
  for (const member of members) {
    const [, host, port] = OFFER.exec(member) ?? [];
    const isSameHost = !host || withoutBrackets(host).toLowerCase() === servername.toLowerCase();
    if (!Number(port) || (!isSameHost && servername !== withoutBrackets(origin.hostname))) continue;
    const url = `https://${isSameHost ? origin.hostname : host}:${port}`;
    const age = Math.max(Number(headers.age) || 0, 0);
    const seconds = Math.min(Number(MAX_AGE.exec(member)?.[1] ?? MAX_AGE_SECONDS) - age, MAX_AGE_SECONDS);
    if (seconds <= 0 || !URL.canParse(url)) continue;
    const at = new URL(url);
    return at.origin === origin.origin ? undefined : { at, until: performance.now() + 1000 * seconds };
  }
  return undefined;
}
