import { WIDE_ZERO } from '../../common/runtime.ts';
import { equalBytes } from '../../common/bytes.ts';
import type { DatagramSocket, Peer, SocketAddress } from '../../socket/contract.ts';
import { randomBytes } from '../../common/platform.ts';
import { PATH_DATA_LENGTH } from '../wire/frames.ts';
import type { RemoteId } from './connection-ids.ts';

const AMPLIFICATION_FACTOR = 3;

export function isSameAddress(a: SocketAddress, b: SocketAddress): boolean {
  return a === b || (a.port === b.port && a.address === b.address);
}

export function formatAddress({ address, port, family }: SocketAddress): string {
  return family === 'IPv6' ? `[${address}]:${port}` : `${address}:${port}`;
}

/** One way to the peer, and how far it has been shown to lead there (RFC 9000 §8). */
export class Path {
  readonly socket: DatagramSocket;
  readonly peer: Peer;
  isValidated: boolean;
  bytesReceived = WIDE_ZERO;
  bytesSent = WIDE_ZERO;
  /** The ID that its packets carry. Until the peer gives one to spare, nothing can be sent. */
  destination: RemoteId | undefined;
  /** When the next PATH_CHALLENGE is due, and when validation fails; both Infinity if none is under way. */
  challengeAt = Infinity;
  giveUpAt = Infinity;

  #challenges: { data: Uint8Array; wasPadded: boolean }[] = [];
  #interval = 0;

  constructor(socket: DatagramSocket, peer: Peer, destination: RemoteId | undefined, isValidated: boolean) {
    this.socket = socket;
    this.peer = peer;
    this.destination = destination;
    this.isValidated = isValidated;
  }

  /** The bytes that may still be sent. */
  get allowance(): number {
    if (!this.destination) return 0;
    return this.isValidated ? Infinity : AMPLIFICATION_FACTOR * this.bytesReceived - this.bytesSent;
  }

  startValidation(interval: number, patience: number, now: number): void {
    this.#challenges = [];
    this.#interval = interval;
    this.challengeAt = now;
    this.giveUpAt = now + patience;
  }

  stopValidation(): void {
    this.#challenges = [];
    this.challengeAt = this.giveUpAt = Infinity;
  }

  nextChallenge(isPadded: boolean, now: number): Uint8Array {
    const data = randomBytes(PATH_DATA_LENGTH);
    this.#challenges.push({ data, wasPadded: isPadded });
    this.challengeAt = now + this.#interval;
    this.#interval *= 2;
    return data;
  }

  /** Returns true if `data` answers one of our challenges. */
  onResponse(data: Uint8Array, now: number): boolean {
    const challenge = this.#challenges.find((sent) => equalBytes(sent.data, data));
    if (!challenge) return false;
    this.isValidated = true;
    // §8.2.3: a small challenge proves the address; the path must carry a full-sized one too.
    if (challenge.wasPadded) this.stopValidation();
    else this.challengeAt = now;
    return true;
  }
}
