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

/** A committed frame that waits in `Device.memory`. These objects are reused. */
export class QueuedFrame {
  offset = 0;
  length = 0;
  enqueuedAt = 0;
  /** Of the addresses, protocol and ports. */
  flowHash = 0;
  /** Stands for the socket that sent it. Zero if it has none. */
  sourcePort = 0;
  next: QueuedFrame | undefined = undefined;
}

/** Decides in which order frames leave, and which do not. */
export interface Discipline {
  /** Whether it makes room at its limit by dropping. If not, senders have to wait. */
  readonly dropsWhenFull: boolean;
  enqueue(frame: QueuedFrame): void;
  dequeue(now: number): QueuedFrame | undefined;
}

export class Fifo implements Discipline {
  readonly dropsWhenFull = false;
  readonly #frames = new List<QueuedFrame>();

  enqueue(frame: QueuedFrame): void {
    this.#frames.push(frame);
  }

  dequeue(): QueuedFrame | undefined {
    return this.#frames.shift();
  }
}
