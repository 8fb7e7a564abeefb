import { type ChildProcess, execFileSync, spawn, type SpawnOptions } from 'node:child_process';

/** A network namespace, with its end of a veth pair. */
export interface Host {
  readonly namespace: string;
  readonly iface: string;
  readonly address: string;
}

export interface LinkOptions {
  queues?: number;
  mtu?: number;
}

let namespacesMade = 0;

function ip(...args: string[]): string {
  return execFileSync('ip', args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'] });
}

/** Throwaway namespaces, the links between them and the processes in them. `close` removes them all. */
export class Lab {
  readonly #namespaces: string[] = [];
  readonly #children = new Set<ChildProcess>();
  readonly #closeOnExit = (): void => this.close();

  constructor() {
    process.once('exit', this.#closeOnExit);
  }

  addNamespace(): string {
    const namespace = `ringstack-${process.pid}-${namespacesMade++}`;
    ip('netns', 'add', namespace);
    this.#namespaces.push(namespace);
    ip('-n', namespace, 'link', 'set', 'lo', 'up');
    return namespace;
  }

  /** Joins two hosts by a veth pair, each address in a /24. */
  link(a: Host, b: Host, { queues = 1, mtu = 1500 }: LinkOptions = {}): void {
    const end = (host: Host): string[] =>
      `name ${host.iface} netns ${host.namespace} mtu ${mtu} numrxqueues ${queues} numtxqueues ${queues}`.split(
        ' ',
      );
    ip('link', 'add', ...end(a), 'type', 'veth', 'peer', ...end(b));
    for (const host of [a, b]) {
      ip('-n', host.namespace, 'address', 'add', `${host.address}/24`, 'broadcast', '+', 'dev', host.iface);
      ip('-n', host.namespace, 'link', 'set', host.iface, 'up');
    }
  }

  /** Two new hosts on one link. */
  pair(options?: LinkOptions): { server: Host; client: Host } {
    const server = { namespace: this.addNamespace(), iface: 'veth-server', address: '10.77.0.1' };
    const client = { namespace: this.addNamespace(), iface: 'veth-client', address: '10.77.0.2' };
    this.link(server, client, options);
    return { server, client };
  }

  /** Runs a short command on `host`, and returns its output. */
  run(host: Pick<Host, 'namespace'>, ...command: string[]): string {
    return ip('netns', 'exec', host.namespace, ...command);
  }

  spawn(host: Pick<Host, 'namespace'>, command: string[], options: SpawnOptions = {}): ChildProcess {
    const child = spawn('ip', ['netns', 'exec', host.namespace, ...command], options);
    this.#children.add(child);
    child.once('exit', () => this.#children.delete(child));
    return child;
  }

  close(): void {
    process.off('exit', this.#closeOnExit);
    for (const child of this.#children) child.kill('SIGKILL');
    for (const namespace of this.#namespaces.splice(0)) ip('netns', 'delete', namespace);
  }
}
