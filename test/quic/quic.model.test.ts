/** Both ends use the public interfaces in any order. Every wait must end once, and nothing may go missing. */
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { toWebStreams } from '../../src/quic/index.ts';
import { checkModel, command, side, size, World } from '../support/model.ts';
import { patternAt } from './traffic.ts';

const CHUNK = 60_000;

/** One side's use of a stream: by its handlers, until it is wrapped in web streams. */
class End {
  written = 0;
  read = 0;
  hasEnded = false;
  sawEnd = false;
  wasReset = false;
  wasStopped = false;
  isClosed = false;
  error = undefined;
  #isDraining = false;

  constructor(world, name, stream, isOpener) {
    Object.assign(this, { world, name, stream });
    this.label = `${name} stream ${stream.id}`;
    this.canWrite = stream.bidirectional || isOpener;
    this.canRead = stream.bidirectional || !isOpener;
    this.onClose = world.once(`${this.label} closes`, (error) =>
      Object.assign(this, { isClosed: true, error }),
    );
    stream.onData = (bytes, start, end) => this.#take(bytes.subarray(start, end));
    stream.onEnd = () => this.#takeEnd();
    stream.onClose = this.onClose;
    world.ends.push(this);
  }

  get peer() {
    return this.world.ends.find((end) => end !== this && end.stream.id === this.stream.id);
  }

  wrap() {
    if (this.writer) return;
    const { readable, writable, closed } = toWebStreams(this.stream);
    this.reader = readable.getReader();
    this.writer = writable.getWriter();
    this.world.settles(`${this.label} closed`, closed);
    if (!this.isClosed) closed.then(this.onClose, this.onClose);
  }

  write(count) {
    if (!this.canWrite || this.hasEnded) return;
    do {
      const chunk = patternAt(this.written, Math.min(count, CHUNK));
      this.written += chunk.length;
      if (this.writer) this.world.settles(`${this.label} write`, this.writer.write(chunk));
      else this.stream.write(chunk, this.world.once(`${this.label} releases a chunk`));
    } while ((count -= CHUNK) > 0);
  }

  end() {
    if (!this.canWrite || this.hasEnded) return;
    this.hasEnded = true;
    if (this.writer) this.world.settles(`${this.label} close`, this.writer.close());
    else this.stream.end();
  }

  reset(isByWeb) {
    this.wasReset = true;
    if (!isByWeb || !this.writer) return this.stream.reset(1);
    this.hasEnded = true;
    this.world.settles(`${this.label} abort`, this.writer.abort());
  }

  stop(isByWeb) {
    this.wasStopped = true;
    if (isByWeb && this.reader) this.world.settles(`${this.label} cancel`, this.reader.cancel());
    else this.stream.stopSending(2);
  }

  pause() {
    if (!this.reader) this.stream.pause();
  }

  resume() {
    if (!this.reader) this.stream.resume();
    else if (this.canRead) this.world.settles(`${this.label} read`, this.#readOnce());
  }

  /** Behaves well from here on. */
  finish() {
    this.end();
    if (!this.reader) return this.stream.resume();
    if (this.#isDraining || !this.canRead) return;
    this.#isDraining = true;
    const drain = async () => {
      while (await this.#readOnce());
    };
    this.world.settles(`${this.label} reads to the end`, drain());
  }

  async #readOnce() {
    const { value, done } = await this.reader.read();
    if (!done) this.#take(value);
    else if (!this.wasStopped && !this.sawEnd) this.#takeEnd();
    return !done;
  }

  #take(bytes) {
    this.world.ensure(!this.sawEnd && (this.reader || !this.isClosed), `${this.label} got data too late`);
    for (let at = 0; at < bytes.length; at += CHUNK) {
      const piece = bytes.subarray(at, at + CHUNK);
      this.world.ensure(
        patternAt(this.read + at, piece.length).equals(piece),
        `${this.label} got wrong bytes`,
      );
    }
    this.read += bytes.length;
  }

  #takeEnd() {
    const { hasEnded, written } = this.peer;
    this.world.ensure(!this.sawEnd && hasEnded && this.read === written, `${this.label} got a false end`);
    this.sawEnd = true;
  }
}

class QuicWorld extends World {
  ends = [];
  closedItself = new Set();
  datagrams = new Set();
  nextDatagram = 0;

  constructor(options) {
    super(options);
    for (const name of ['client', 'server']) this[name].onClose = this.once(`the ${name} closes`);
  }

  listen(name, how) {
    this[name].onDatagram = ([number]) => this.ensure(this.datagrams.delete(number), 'a datagram came twice');
    this[name].onStream = (stream) => new End(this, name, stream, false)[how]();
  }

  close(name, code) {
    this.isDoomed = true;
    if (!this[name].closed) this.closedItself.add(name);
    this[name].close(code);
  }

  async finish() {
    const { client, server, ends } = this;
    const finishAll = () => ends.forEach((end) => end.finish());
    await this.run(20);
    if (this.isDoomed) {
      await this.run(200_000);
      // Only a paused stream's last call may wait for a reader.
      expect(this.unsettled.filter(({ name }) => !/stream \d+ closes$/.test(name))).toEqual([]);
    }
    for (const name of ['client', 'server']) this.listen(name, 'finish');
    finishAll();
    if (!this.isDoomed) {
      // Only the two closes are left, so no wait needed the connection's end to end it.
      await this.runUntil(() => this.unsettled.length === 2);
      expect(this.unsettled.map(({ name }) => name)).toEqual(['the client closes', 'the server closes']);
      expect(ends.filter(({ error }) => error).map(({ label }) => label)).toEqual([]);
      expect([client.streams.budget.lent, server.streams.budget.lent]).toEqual([0, 0]);
      client.close();
    }
    await this.runUntil(() => this.unsettled.length === 0);

    for (const { label, canWrite, wasReset, error, peer, name } of ends) {
      const isAbandoned = wasReset || peer?.wasStopped || [...this.closedItself].some((by) => by !== name);
      if (canWrite && !error && !isAbandoned) this.ensure(peer?.sawEnd, `${label} was acknowledged and lost`);
    }
  }
}

const onEnd = (method, ...args) =>
  command(method, [fc.nat(7), ...args], ({ ends }, index, ...values) =>
    ends[index % ends.length]?.[method](...values),
  );

const open = command('open', [side, fc.boolean(), size], (world, name, unidirectional, count) => {
  if (world[name].closed) expect(() => world[name].openStream()).toThrow(/has closed/);
  else new End(world, name, world[name].openStream({ unidirectional }), true).write(count);
});

const commands = [
  open,
  open,
  command('listen', [side, fc.constantFrom('pause', 'resume', 'wrap')], (world, name, how) =>
    world.listen(name, how),
  ),
  command('datagram', [side], (world, name) => {
    if (world[name].closed) return;
    world.datagrams.add(++world.nextDatagram);
    world[name].sendDatagram(Uint8Array.of(world.nextDatagram));
  }),
  onEnd('write', size),
  onEnd('end'),
  onEnd('wrap'),
  onEnd('pause'),
  onEnd('resume'),
  fc.oneof(onEnd('reset', fc.boolean()), onEnd('stop', fc.boolean())),
];
const close = command('close', [side, fc.nat(1)], (world, name, code) => world.close(name, code));

it('every wait on a QUIC connection ends exactly once, and what was acknowledged is delivered', () =>
  checkModel(QuicWorld, commands, [close, close], 100));
