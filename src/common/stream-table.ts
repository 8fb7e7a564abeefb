interface Entry<T> {
  readonly id: number;
  readonly value: T;
  next: Entry<T> | undefined;
}

const FIRST_BUCKETS = 8;

/**
 * Values by stream ID. A Map would do, but each of its outgrown tables points to the next, so once one is old they
 * keep every stream that passes through alive until a full collection. That took a third of a busy server's time.
 */
export class StreamTable<T> {
  size = 0;
  #buckets = bucketsOf<T>(FIRST_BUCKETS);

  get(id: number): T | undefined {
    let entry = this.#buckets[this.#bucketOf(id)];
    while (entry !== undefined && entry.id !== id) entry = entry.next;
    return entry?.value;
  }

  /** The ID must be new. */
  add(id: number, value: T): void {
    if (++this.size > this.#buckets.length) {
      const entries = this.#entries();
      this.#buckets = bucketsOf(4 * this.#buckets.length);
      for (const entry of entries) this.#link(entry);
    }
    this.#link({ id, value, next: undefined });
  }

  delete(id: number): void {
    const bucket = this.#bucketOf(id);
    let previous: Entry<T> | undefined;
    let entry = this.#buckets[bucket];
    for (; entry !== undefined && entry.id !== id; entry = entry.next) previous = entry;
    if (entry === undefined) return;
    if (previous) previous.next = entry.next;
    else this.#buckets[bucket] = entry.next;
    entry.next = undefined;
    this.size--;
  }

  clear(): void {
    this.#buckets.fill(undefined);
    this.size = 0;
  }

  /** A copy, in order of ID. */
  values(): T[] {
    return this.#entries()
      .sort((a, b) => a.id - b.id)
      .map(({ value }) => value);
  }

  /** IDs of one kind go up in fours, so neighbours never collide. A chain is at most the streams that are open. */
  #bucketOf(id: number): number {
    return (id >>> 2) & (this.#buckets.length - 1);
  }

  #link(entry: Entry<T>): void {
    const bucket = this.#bucketOf(entry.id);
    entry.next = this.#buckets[bucket];
    this.#buckets[bucket] = entry;
  }

  #entries(): Entry<T>[] {
    const entries: Entry<T>[] = [];
    for (let entry of this.#buckets) for (; entry !== undefined; entry = entry.next) entries.push(entry);
    return entries;
  }
}

function bucketsOf<T>(count: number): (Entry<T> | undefined)[] {
  return new Array<Entry<T> | undefined>(count).fill(undefined);
}
