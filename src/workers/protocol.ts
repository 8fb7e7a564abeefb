/** What the processes of one server say to each other. */
import type { Code } from '../common/errors.ts';
import { environment } from '../common/runtime.ts';
import type { SocketAddress } from '../socket/contract.ts';
import type { SocketOptions } from '../socket/options.ts';
import type { SelfSignedCertificate } from '../tls/x509/self-signed.ts';
import type { QueueShare } from '../xsk/device.ts';
import type { WorkerStats } from './stats.ts';

/** A worker's ID is one byte, and two versions of a server may run at once. */
export const WORKER_IDS = 256;
export const MAX_WORKERS = WORKER_IDS / 2;

/** How long responses in progress have to finish, where nobody says. */
export const GRACE_MS = 10_000;
export const HEARTBEAT_MS = 1000;

/** The name of a primary's socket is this, its process ID, and a random part that nobody can take first. */
export const PRIMARY_PREFIX = 'ringstack/primary';
/** Tells the workers of `startWorkers` that name. */
export const PRIMARY_VARIABLE = 'RINGSTACK_PRIMARY';
/** Is set for the workers of `startWorkers`. */
export const SUPERVISED_VARIABLE = 'RINGSTACK_SUPERVISED';
export const isSupervised = (): boolean => environment(SUPERVISED_VARIABLE) !== undefined;

/** A `leaving` worker is given no new clients, and a `draining` one no Initial packets at all. */
export type WorkerState = 'empty' | 'starting' | 'accepting' | 'leaving' | 'draining';

/** The workers on a port. A worker's ID is also the place of its socket in the SO_REUSEPORT group. */
export interface WorkerTable {
  /** By ID. Null where the ID is not this server's. */
  readonly states: readonly (WorkerState | null)[];
  /** The workers that mask their ID in their connection IDs. */
  readonly masked: readonly number[];
}

export function isLiving(state: WorkerState | null): boolean {
  return state === 'accepting' || state === 'leaving' || state === 'draining';
}

export interface JoinRequest {
  readonly socket: SocketOptions & { address: string; port: number };
  /** Tells a worker's several servers on port 0 apart. */
  readonly nth: number;
  readonly tcp: boolean;
  readonly masksId: boolean;
  /** What a self-signed certificate must be good for, if the worker needs one. */
  readonly names?: string[];
}

export interface Assignment {
  readonly id: number;
  readonly table: WorkerTable;
  /** The port's own random secret, in hex. */
  readonly secret: string;
  readonly certificate?: SelfSignedCertificate;
  readonly xdp?: Omit<QueueShare, 'maps'> & { readonly mapNames: string[] };
}

/** Descriptors, by what they are for. */
export type Fds = Partial<
  Record<'udp' | 'tcp' | 'clients' | 'inbox' | 'outbox' | 'maps' | 'listener' | 'nonces', number[]>
>;

export interface Failure {
  readonly code: Code;
  readonly message: string;
}

export type ToPrimary = { type: 'join'; request: JoinRequest } | { type: 'state'; state: WorkerState };

export type ToWorker =
  | ({ type: 'joined' } & Assignment)
  | ({ type: 'refused' } & Failure)
  /** With a successor, any ID that is not in the table may be in use. */
  | { type: 'table'; table: WorkerTable; hasSuccessor: boolean }
  /** Comes with the client list of a worker that has died. */
  | { type: 'reset' }
  /** Comes with the way to that worker's inbox. */
  | { type: 'outbox'; id: number }
  | { type: 'replaced' };

/** Between `startWorkers` and its workers, over node:cluster's own channel. */
export type Order = { ringstack: 'report' } | { ringstack: 'stop'; timeoutMs: number };
export type Notice =
  | { ringstack: 'ready'; server: ServerFacts }
  | { ringstack: 'heartbeat' }
  | { ringstack: 'stats'; stats: WorkerStats }
  | ({ ringstack: 'failed' } & Failure);

export interface ServerFacts {
  /** The address and port that the server listens on. */
  readonly address: SocketAddress;
  /** `https://IP:PORT` */
  readonly url: string;
  /** The server's chain in PEM. */
  readonly cert: string;
  /** For Chromium's `--ignore-certificate-errors-spki-list`. */
  readonly spkiHash: string;
}

export function failureOf(error: Error): Failure {
  return { code: (error as Partial<Failure>).code ?? 'ERR_WORKER', message: error.message };
}
