export type DropReason =
  | 'malformed'
  | 'tooShort'
  | 'unknownConnection'
  | 'unknownAddress'
  | 'unsupportedVersion'
  | 'smallInitial'
  | 'invalidToken'
  | 'refused'
  | 'zeroRtt'
  | 'noKeys'
  | 'undecryptable'
  | 'duplicate'
  | 'wrongConnectionId'
  | 'unexpectedRetry'
  | 'unexpectedVersionNegotiation'
  | 'afterClose'
  | 'datagramUnread'
  | 'datagramAboveMtu';

/** Counts what is discarded, by reason. A connection's counts also go to its endpoint's. */
export class Drops {
  readonly counts: Partial<Record<DropReason, number>> = {};
  readonly #total: Drops | undefined;

  constructor(total?: Drops) {
    this.#total = total;
  }

  count(reason: DropReason): void {
    this.counts[reason] = (this.counts[reason] ?? 0) + 1;
    this.#total?.count(reason);
  }
}
