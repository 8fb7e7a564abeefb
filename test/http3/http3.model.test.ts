/** A client and its handlers act in any order. Every wait must end once, and success must mean all of it. */
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { fetchHandler } from '../../src/http/index.ts';
import { ClientSession } from '../../src/http3/session/client-session.ts';
import { serverSession } from './peer.ts';
import { patternAt } from '../quic/traffic.ts';
import { checkModel, command, side, size, World } from '../support/model.ts';

const CHUNK = 60_000;

/** One side of a request. */
class End {
  written = 0;
  read = 0;
  hasEnded = false;
  sawEnd = false;
  hasGivenUp = false;
  error = undefined;

  constructor(world, name, path) {
    Object.assign(this, { world, name, path, label: `${name} ${path}` });
    world.ends.push(this);
  }

  get peer() {
    return this.world.ends.find((end) => end !== this && end.path === this.path);
  }

  write(count) {
    for (; count > 0 && !this.hasEnded; count -= CHUNK) {
      const chunk = patternAt(this.written, Math.min(count, CHUNK));
      this.written += chunk.length;
      this.send(chunk);
    }
  }

  end() {
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.sendEnd();
  }

  take(bytes) {
    for (let at = 0; at < bytes.length; at += CHUNK) {
      const piece = bytes.subarray(at, at + CHUNK);
      this.world.ensure(
        patternAt(this.read + at, piece.length).equals(piece),
        `${this.label} got wrong bytes`,
      );
    }
    this.read += bytes.length;
  }

  takeEnd() {
    const { hasEnded, written } = this.peer;
    this.world.ensure(!this.sawEnd && hasEnded && this.read === written, `${this.label} got a false end`);
    this.sawEnd = true;
  }
}

/** By the stream interface. */
class StreamEnd extends End {
  constructor(world, name, path, stream) {
    super(world, name, path);
    this.stream = stream;
    let isClosed = false;
    stream.onData = (bytes, start, end) => {
      world.ensure(!isClosed && !this.sawEnd, `${this.label} got data too late`);
      this.take(bytes.subarray(start, end));
    };
    stream.onEnd = () => this.takeEnd();
    stream.onClose = world.once(`${this.label} closes`, (error) => {
      isClosed = true;
      this.error = error;
      world.ensure(error || this.sawEnd || name === 'server', `${this.label} succeeded without its response`);
    });
  }

  send = (chunk) => this.stream.write(chunk, this.world.once(`${this.label} releases a chunk`));
  sendEnd = () => this.stream.end();
  pause = () => this.stream.pause();
  resume = () => this.stream.resume();

  abort() {
    this.hasGivenUp = true;
    this.stream.abort();
  }

  stopReading() {
    if (this.name === 'client') return;
    this.hasStopped = true;
    this.stream.stopReading();
  }

  finish() {
    this.end();
    this.resume();
  }
}

/** By a `Request` and a `Response`. */
class FetchEnd extends End {
  #reader;
  #controller;
  #isOver = false;

  constructor(world, request) {
    super(world, 'server', new URL(request.url).pathname);
    this.#reader = request.body.getReader();
    const over = world.once(`${this.label} has its response read or cancelled`, () => (this.#isOver = true));
    // With no high-water mark, a pull after the last chunk shows that all of them were taken.
    let isPulled = false;
    this.settle = () => {
      if (!this.hasEnded || !isPulled || this.#isOver) return;
      this.#controller.close();
      over();
    };
    const start = (controller) => void (this.#controller = controller);
    const pull = () => {
      isPulled = true;
      this.settle();
    };
    this.response = new Response(
      new ReadableStream({ start, pull, cancel: () => over() }, { highWaterMark: 0 }),
    );
    this.send = (chunk) => {
      if (this.#isOver) return;
      isPulled = false;
      this.#controller.enqueue(chunk);
    };
  }

  sendEnd = () => this.settle();
  pause() {}
  abort = () => this.stopReading();
  resume = () => this.world.settles(`${this.label} read`, this.#readOnce());

  stopReading() {
    this.hasStopped = true;
    this.world.settles(`${this.label} cancel`, this.#reader.cancel());
  }

  finish() {
    this.end();
    const drain = async () => {
      while (await this.#readOnce());
    };
    this.world.settles(`${this.label} reads to the end`, drain());
  }

  async #readOnce() {
    const { value, done } = await this.#reader.read();
    if (!done) this.take(value);
    else if (!this.hasStopped && !this.sawEnd) this.takeEnd();
    return !done;
  }
}

class HttpWorld extends World {
  ends = [];
  requests = 0;
  isFinishing = false;
  isClosing = false;

  constructor(options) {
    super(options);
    const begin = (end, how) => (end[this.isFinishing ? 'finish' : how](), end);
    const byFetch = fetchHandler((request) => begin(new FetchEnd(this, request), 'pause').response);
    const onRequest = (stream) => {
      const how = stream.path.split('/')[1];
      if (how === 'fetch') return byFetch(stream);
      begin(new StreamEnd(this, 'server', stream.path, stream), how);
    };
    this.sessions = {
      client: new ClientSession(this.client, 'localhost').start(),
      server: serverSession(this.server, {
        onRequest,
        onError: (error) => this.faults.push(error),
      }).start(),
    };
    for (const name of ['client', 'server']) this.sessions[name].onClose = this.once(`the ${name} closes`);
  }

  request(how, count) {
    const { client } = this.sessions;
    const head = { method: 'POST', path: `/${how}/${this.requests++}` };
    if (!client.acceptsRequests) expect(() => client.request(head)).toThrow(/not processed/);
    else new StreamEnd(this, 'client', head.path, client.request(head)).write(count);
  }

  async finish() {
    this.isFinishing = true;
    for (const end of this.ends) end.finish();
    if (this.isDoomed) await this.run(200_000);
    else this.sessions.client.close();
    await this.runUntil(() => this.unsettled.length === 0);
    if (this.isDoomed) return;

    for (const { name, label, hasGivenUp, error, peer } of this.ends) {
      if (name === 'server' || hasGivenUp || peer?.hasGivenUp) continue;
      const wasRefused = error?.code === 'ERR_HTTP3_REJECTED' && this.isClosing && !peer;
      this.ensure(!error || wasRefused, `${label} failed: ${error?.message}`);
      this.ensure(error || peer.sawEnd || peer.hasStopped, `${label} lost its upload`);
    }
  }
}

const onEnd = (method, ...args) =>
  command(method, [fc.nat(7), ...args], ({ ends }, index, ...values) =>
    ends[index % ends.length]?.[method](...values),
  );

const request = command('request', [fc.constantFrom('pause', 'resume', 'fetch'), size], (world, how, count) =>
  world.request(how, count),
);
const commands = [
  request,
  request,
  onEnd('write', size),
  onEnd('end'),
  onEnd('pause'),
  onEnd('resume'),
  fc.oneof(onEnd('abort'), onEnd('stopReading')),
];
const close = command('close', [side], (world, name) => {
  world.isClosing = true;
  world.sessions[name].close();
});
const destroy = command('destroy', [side], (world, name) => {
  world.isDoomed = true;
  world.sessions[name].destroy();
});

it('every wait on an HTTP/3 connection ends exactly once, and an orderly close loses nothing', () =>
  checkModel(HttpWorld, commands, [close, close, destroy], 80));
