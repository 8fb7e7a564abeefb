/** The Referrer Policy standard, for a request that is always to an https: URL. */

const POLICIES =
  'no-referrer no-referrer-when-downgrade origin origin-when-cross-origin same-origin strict-origin strict-origin-when-cross-origin unsafe-url'.split(
    ' ',
  );
const MAX_LENGTH = 4096;

interface Referred {
  readonly url: URL;
  readonly referrer: URL | undefined;
  readonly referrerPolicy: string;
}

export function referrerFor({ url, referrer, referrerPolicy }: Referred): URL | undefined {
  if (!referrer || referrerPolicy === 'no-referrer') return undefined;
  const origin = new URL(referrer.origin);
  const stripped = new URL(referrer.origin + referrer.pathname + referrer.search);
  const whole = stripped.href.length > MAX_LENGTH ? origin : stripped;
  if (referrerPolicy === 'origin' || referrerPolicy === 'strict-origin') return origin;
  if (referrerPolicy === 'unsafe-url' || referrerPolicy === 'no-referrer-when-downgrade') return whole;
  if (referrer.origin === url.origin) return whole;
  return referrerPolicy === 'same-origin' ? undefined : origin;
}

/** The last policy that we know of those in a `referrer-policy` field. */
export function parsePolicy(field: string): string | undefined {
  const names = field.split(',').map((name) => name.trim());
  return names.findLast((name) => POLICIES.includes(name));
}
