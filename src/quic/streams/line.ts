/** What can stand in a line, and in only one at a time. */
export interface Waiter<T> {
  ahead: T | undefined;
  behind: T | undefined;
}

/** First come, first served, and anyone may leave. Its members hold the links, so it allocates nothing. */
export class Line<T extends Waiter<T>> {
  size = 0;
  first: T | undefined = undefined;
  #last: T | undefined = undefined;

  add(member: T): void {
    member.ahead = this.#last;
    if (this.#last) this.#last.behind = member;
    else this.first = member;
    this.#last = member;
    this.size++;
  }

  /** It must be in this line. */
  delete(member: T): void {
    const { ahead, behind } = member;
    if (ahead) ahead.behind = behind;
    else this.first = behind;
    if (behind) behind.ahead = ahead;
    else this.#last = ahead;
    member.ahead = member.behind = undefined;
    this.size--;
  }

  sendToBack(member: T): void {
    this.delete(member);
    this.add(member);
  }
}
