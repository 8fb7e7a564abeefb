/** A queue whose `shift` stays cheap however long it grows, which an array's does not. */
export class Fifo<T> {
  #incoming: T[] = [];
  /** In reverse. */
  #outgoing: T[] = [];

  get length(): number {
    return this.#incoming.length + this.#outgoing.length;
  }

  push(item: T): void {
    this.#incoming.push(item);
  }

  /** The queue must not be empty. */
  peek(): T {
    if (this.#outgoing.length === 0)
      [this.#outgoing, this.#incoming] = [this.#incoming.reverse(), this.#outgoing];
    return this.#outgoing[this.#outgoing.length - 1];
  }

  /** The queue must not be empty. */
  shift(): T {
    const item = this.peek();
    this.#outgoing.pop();
    return item;
  }
}
