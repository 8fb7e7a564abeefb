/** The events of node:https's server, for packages such as ws and Socket.IO. They cost nothing until one is heard. */
import { captureRejectionSymbol, EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import type { Writable } from 'node:stream';
import { toError } from '../../common/errors.ts';
import { ignore } from '../../common/runtime.ts';
import type { StreamHandler } from '../../http3/api.ts';
import { invalidArgument } from '../../http3/errors.ts';
import type * as NodeObjects from '../node/event-arguments.ts';
import type { ServedRequest, Service, Upgrades } from './served-request.ts';

type Running = ReturnType<StreamHandler>;

export class ServerEvents {
  readonly emitter = new EventEmitter({ captureRejections: true });
  /** `upgrade` has gained its first listener, or lost its last. */
  onUpgradesChanged: (areTaken: boolean) => void = ignore;

  readonly #service: Service;
  /** The `fetch` or `onRequest` that the server was given. */
  readonly #handler: StreamHandler;
  /** For each request that has been emitted, what gives it to that handler after all. */
  readonly #handOvers = new WeakMap<IncomingMessage, () => void>();
  #node: typeof NodeObjects | undefined;

  constructor(service: Service) {
    const { emitter } = this;
    this.#service = service;
    this.#handler = service.onRequest;
    // Middleware calls `req.socket.server.address()`, but our server's `address` is no method.
    service.server = new Proxy(emitter, {
      get: (server, name): unknown =>
        name === 'address' ? (): unknown => Reflect.get(server, name) : Reflect.get(server, name),
    });
    emitter.on('request', this.#handlerAsListener);
    emitter.on('removeListener', (name) => {
      if (name === 'upgrade' && emitter.listenerCount('upgrade') === 0) this.#setUpgrades(undefined);
    });
    emitter.on('newListener', (name) => {
      if (name === 'request') service.onRequest = (stream) => this.#route(stream as ServedRequest);
      else if (name === 'upgrade') this.#setUpgrades(this.#upgrades);
    });
    emitter[captureRejectionSymbol] = (thrown: unknown, name: unknown, ...[, output]: unknown[]) => {
      // The response or the socket. A request loses its `socket` when a loop over its body is left.
      if (name === 'request' || name === 'upgrade') (output as Writable).destroy();
      service.onError(toError(thrown));
    };
  }

  /** A listener may call `close` again, or throw, without harm to the closing. */
  announce(name: 'closing' | 'close'): Promise<unknown> {
    return Promise.resolve()
      .then(() => this.emitter.emit(name))
      .catch((thrown) => this.#service.onError(toError(thrown)));
  }

  /** Socket.IO takes the listeners off the server, and calls them for the requests that are not its own. */
  readonly #handlerAsListener = (request: IncomingMessage): void => {
    const handOver = this.#handOvers.get(request);
    if (!handOver) throw invalidArgument("the server's handler takes only its own requests, and each once");
    this.#handOvers.delete(request);
    handOver();
  };

  readonly #upgrades: Upgrades = {
    onHttp1: (request, socket, head) => void this.emitter.emit('upgrade', request, socket, head),
    onConnect: (stream) =>
      this.#withNode(stream as ServedRequest, ({ upgradeArguments }) => {
        // The last listener may have gone while the module was loading.
        if (!this.#service.upgrades) return (stream as ServedRequest).refuse(501);
        this.emitter.emit('upgrade', ...upgradeArguments(stream as ServedRequest));
      }),
  };

  #setUpgrades(upgrades: Upgrades | undefined): void {
    if (upgrades === this.#service.upgrades) return;
    this.#service.upgrades = upgrades;
    this.onUpgradesChanged(upgrades !== undefined);
  }

  #route(stream: ServedRequest): Running {
    const listeners = this.emitter.listeners('request');
    if (listeners.every((listener) => listener === this.#handlerAsListener)) return this.#handler(stream);
    return this.#withNode(stream, ({ requestArguments }) => {
      // The body waits for its first reader, which may yet be the handler.
      stream.pause();
      const [request, response] = requestArguments(stream);
      let running: Running = undefined;
      this.#handOvers.set(request, () => (running = stream.handOver(this.#handler)) as void);
      this.emitter.emit('request', request, response);
      return running;
    });
  }

  #withNode(stream: ServedRequest, run: (node: typeof NodeObjects) => Running): Running {
    if (this.#node) return run(this.#node);
    stream.pause();
    return import('../node/event-arguments.ts').then((node) => {
      this.#node = node;
      return stream.handOver(() => run(node));
    });
  }
}
