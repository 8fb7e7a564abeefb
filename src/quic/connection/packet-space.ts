import { APPLICATION, type Level } from '../../tls/session.ts';
import { violation } from '../errors.ts';
import { ReceivedPackets } from '../recovery/received-packets.ts';
import { SentPackets, type SentStream } from '../recovery/sent-packets.ts';
import { type ByteConsumer, ReceiveBuffer } from '../streams/receive-buffer.ts';
import { SendBuffer } from '../streams/send-buffer.ts';
import { CRYPTO, writeFrame } from '../wire/frames.ts';
import { MAX_CRYPTO_BUFFER } from '../wire/limits.ts';
import type { PacketDraft } from './packet-draft.ts';
import type { PacketKeys } from './packet-keys.ts';

const MAX_FRAME_HEADER = 1 + 8 + 2;

/** What is kept apart for Initial, Handshake and 1-RTT packets (RFC 9000 §12.3). */
export class PacketSpace {
  readonly level: Level;
  readonly sent = new SentPackets();
  readonly received: ReceivedPackets;
  readonly crypto: CryptoStream;
  /** Absent before TLS gives them, and after they are discarded. */
  keys: PacketKeys | undefined = undefined;
  /** For Initial packets in the other QUIC version, while the server switches. They only read. */
  otherKeys: PacketKeys | undefined = undefined;
  isDiscarded = false;

  constructor(level: Level, onCryptoData: (data: Uint8Array) => void) {
    this.level = level;
    this.received = new ReceivedPackets(level === APPLICATION);
    this.crypto = new CryptoStream(onCryptoData);
  }

  installKeys(keys: PacketKeys | undefined): void {
    this.keys?.dispose();
    this.otherKeys?.dispose();
    this.otherKeys = undefined;
    this.keys = keys;
  }

  installOtherKeys(keys: PacketKeys): PacketKeys {
    return (this.otherKeys = keys);
  }

  swapKeys(): void {
    [this.keys, this.otherKeys] = [this.otherKeys, this.keys];
  }

  discard(): void {
    this.installKeys(undefined);
    this.isDiscarded = true;
    this.received.acknowledgeAt(Infinity);
    this.crypto.discard();
  }
}

/** The handshake bytes of one packet space, in both directions (RFC 9000 §19.6). */
class CryptoStream implements SentStream, ByteConsumer {
  hasWritten = false;
  hasReceived = false;

  #outgoing = new SendBuffer();
  readonly #deliver: (data: Uint8Array) => void;
  #outOfOrder: ReceiveBuffer | undefined;
  #delivered = 0;

  constructor(deliver: (data: Uint8Array) => void) {
    this.#deliver = deliver;
  }

  get hasData(): boolean {
    return this.#outgoing.nextLength > 0;
  }

  write(message: Uint8Array): void {
    this.hasWritten = true;
    this.#outgoing.write(message);
  }

  /** Forgets what was written, none of which may be in flight. */
  restart(): void {
    this.#outgoing.discard();
    this.#outgoing = new SendBuffer();
  }

  fill(packet: PacketDraft): void {
    const outgoing = this.#outgoing;
    while (this.hasData && packet.room > MAX_FRAME_HEADER) {
      const offset = outgoing.nextOffset;
      const length = Math.min(outgoing.nextLength, packet.room - MAX_FRAME_HEADER) | 0;
      const at = writeFrame(packet.bytes, packet.at, CRYPTO, offset, length);
      outgoing.take(length, packet.bytes, at);
      packet.at = at + length;
      packet.addStreamRange(this, offset, length, false);
    }
  }

  onAcked(offset: number, length: number): void {
    this.#outgoing.onAcked(offset, length);
    this.#outgoing.releaseAcknowledged();
  }

  onLost(offset: number, length: number): void {
    this.#outgoing.onLost(offset, length);
  }

  onFrame(offset: number, bytes: Uint8Array, start: number, end: number): void {
    this.hasReceived = true;
    const ahead = offset + (end - start) - this.#delivered;
    if (ahead > MAX_CRYPTO_BUFFER) {
      throw violation(
        'CRYPTO_BUFFER_EXCEEDED',
        `handshake data is more than ${MAX_CRYPTO_BUFFER} bytes ahead`,
      );
    }
    if (ahead <= 0) return;
    start = Math.max(start, end - ahead) | 0;
    if (offset <= this.#delivered && !this.#outOfOrder) return this.consume(bytes, start, end);
    (this.#outOfOrder ??= new ReceiveBuffer()).store(Math.max(offset, this.#delivered), bytes, start, end);
    while (this.#outOfOrder.read(this.#delivered, this));
  }

  consume(bytes: Uint8Array, start: number, end: number): void {
    this.#delivered += end - start;
    this.#deliver(bytes.subarray(start, end));
  }

  discard(): void {
    this.#outgoing.discard();
    this.#outOfOrder?.discard();
  }
}
