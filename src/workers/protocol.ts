/** What the processes of one server say to each other. */
import type { SocketAddress } from '../socket/contract.ts';
import type { SocketOptions } from '../socket/options.ts';
import type { SelfSignedCertificate } from '../tls/x509/self-signed.ts';
import type { QueueShare } from '../xsk/device.ts';
import type { WorkerStats } from './counting/stats.ts';

/** One byte names a seat, and two versions of a server may hold seats at once. */
export const MAX_SEATS = 256;
export const MAX_WORKERS = MAX_SEATS / 2;

/** How long responses in progress have to finish, where nobody says. */
export const GRACE_MS = 10_000;

/** Tells a worker the name of its primary's socket. */
export const PRIMARY_VARIABLE = 'RINGSTACK_PRIMARY';
/** Is set for the workers of `startWorkers`. */
export const SUPERVISED_VARIABLE = 'RINGSTACK_SUPERVISED';

/**
 * A seat is one socket of the port, and its number ends the connection IDs of the worker that has it.
 * A `leaving` one is given no new clients, and a `draining` one no Initial packets at all.
 */
export type SeatState = 'empty' | 'starting' | 'accepting' | 'leaving' | 'draining';
/** By seat. Null where the seat is not this server's. */
export type SeatStates = readonly (SeatState | null)[];

export function isLiving(state: SeatState | null): boolean {
  return state === 'accepting' || state === 'leaving' || state === 'draining';
}

export interface SeatRequest {
  readonly socket: SocketOptions & { address: string; port: number };
  /** Tells a worker's several servers on port 0 apart. */
  readonly nth: number;
  readonly tcp: boolean;
  /** What a self-signed certificate must be good for, if the worker needs one. */
  readonly names?: string[];
}

export interface Keys {
  /** In hex, for workers that are given no `secret`. */
  readonly secret: string;
}

export interface Seat {
  readonly index: number;
  readonly keys: Keys;
  readonly certificate?: SelfSignedCertificate;
  readonly xdp?: Omit<QueueShare, 'maps'> & { readonly mapNames: string[] };
}

/** Descriptors, by what they are for. */
export type Fds = Partial<
  Record<'udp' | 'tcp' | 'roster' | 'inbox' | 'outbox' | 'maps' | 'listener' | 'nonces', number[]>
>;

export interface Failure {
  readonly code: string;
  readonly message: string;
}

export type ToPrimary = { type: 'join'; request: SeatRequest } | { type: 'state'; state: SeatState };

export type ToWorker =
  | { type: 'seat'; seat: Seat }
  | ({ type: 'refused' } & Failure)
  /** With a successor, any seat that is not in `states` may be in use. */
  | { type: 'seats'; states: SeatStates; hasSuccessor: boolean }
  /** Comes with the roster of a worker that has died. */
  | { type: 'reset' }
  /** Comes with the way to that seat's inbox. */
  | { type: 'outbox'; seat: number }
  | { type: 'replaced' };

/** Changes when one version can no longer take a port from another. */
export const HANDOVER_VERSION = 1;

export type ToSuccessor =
  | { type: 'port'; version: number; pid: number; local: SocketAddress; keys: Keys; states: SeatStates }
  | { type: 'seats'; states: SeatStates }
  | ({ type: 'refused' } & Failure);

export type ToPredecessor = { type: 'retire' };

/** Between `startWorkers` and its workers, over node:cluster's own channel. */
export type Order = { ringstack: 'report' } | { ringstack: 'stop'; timeoutMs: number };
export type Notice =
  | { ringstack: 'ready'; server: ServerFacts }
  | { ringstack: 'stats'; stats: WorkerStats }
  | ({ ringstack: 'failed' } & Failure);

export interface ServerFacts {
  readonly address: SocketAddress;
  /** `https://IP:PORT` */
  readonly url: string;
  /** The server's chain in PEM. */
  readonly cert: string;
  readonly spkiHash: string;
}

export function failureOf(error: Error): Failure {
  return { code: (error as NodeJS.ErrnoException).code ?? 'ERR_WORKER', message: error.message };
}
