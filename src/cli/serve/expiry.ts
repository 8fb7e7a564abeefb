/** Clients refuse a certificate that is outside its dates, and its server would never hear why. */
import { MAX_TIMER_MS } from '../../common/runtime.ts';
import { warn } from '../../common/messages.ts';
import { readCertificates } from '../../tls/x509/pem.ts';

function at(time: number, action: () => void, signal: AbortSignal): void {
  const left = time - Date.now();
  if (signal.aborted) return;
  if (left <= 0) action();
  else setTimeout(at, Math.min(left, MAX_TIMER_MS), time, action, signal).unref();
}

/** Warns of each certificate in `chain` that is not valid yet or has expired, and later as each expires, until stopped. */
export function warnOfDates(chain: string): () => void {
  const stopper = new AbortController();
  for (const [index, { validFrom, validTo, subject }] of readCertificates(chain, 'cert').entries()) {
    const which = index === 0 ? 'the certificate' : `the certificate of its CA ${subject}`;
    if (Date.parse(validFrom) > Date.now())
      warn(`${which} is not valid until ${validFrom}, so clients may refuse it. Check this machine's clock.`);
    at(
      Date.parse(validTo),
      () => warn(`${which} expired on ${validTo}, so clients may refuse it. Renew it.`),
      stopper.signal,
    );
  }
  return () => stopper.abort();
}
