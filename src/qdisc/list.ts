/** A first-in, first-out list that allocates nothing, because its items are their own links. */
export class List<T extends { next: T | undefined }> {
  head: T | undefined = undefined;
  length = 0;
  #tail: T | undefined = undefined;

  push(item: T): void {
    item.next = undefined;
    if (this.#tail) this.#tail.next = item;
    else this.head = item;
    this.#tail = item;
    this.length++;
  }

  shift(): T | undefined {
    const item = this.head;
    if (!item) return undefined;
    this.head = item.next;
    if (!this.head) this.#tail = undefined;
    this.length--;
    return item;
  }
}
