/** Sorted, disjoint, half-open ranges of numbers. Adding at the top end is the fast case. */
export class RangeSet {
  /** start, end, start, end... */
  readonly #bounds: number[] = [];

  get count(): number {
    return this.#bounds.length >> 1;
  }

  start(index: number): number {
    return this.#bounds[2 * index];
  }

  end(index: number): number {
    return this.#bounds[2 * index + 1];
  }

  has(value: number): boolean {
    const index = this.#firstEndingAfter(value);
    return index < this.count && this.start(index) <= value;
  }

  add(start: number, end: number): void {
    const bounds = this.#bounds;
    if (bounds.length > 0 && bounds[bounds.length - 1] === start) {
      bounds[bounds.length - 1] = end;
      return;
    }
    if (start === end) return;
    const first = this.#firstEndingAfter(start - 1);
    let last = first;
    for (; last < this.count && this.start(last) <= end; last++) {
      start = Math.min(start, this.start(last));
      end = Math.max(end, this.end(last));
    }
    bounds.splice(2 * first, 2 * (last - first), start, end);
  }

  delete(start: number, end: number): void {
    if (start === end) return;
    const first = this.#firstEndingAfter(start);
    let last = first;
    while (last < this.count && this.start(last) < end) last++;
    if (last === first) return;
    const kept: number[] = [];
    if (this.start(first) < start) kept.push(this.start(first), start);
    if (this.end(last - 1) > end) kept.push(end, this.end(last - 1));
    this.#bounds.splice(2 * first, 2 * (last - first), ...kept);
  }

  /** Deletes whatever `other` has between `start` and `end`, and perhaps a little around them. */
  deleteOverlap(other: RangeSet, start: number, end: number): void {
    for (let index = other.#firstEndingAfter(start); index < other.count; index++) {
      if (other.start(index) >= end) return;
      this.delete(other.start(index), other.end(index));
    }
  }

  #firstEndingAfter(value: number): number {
    let low = 0;
    let high = this.count;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.end(middle) > value) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
