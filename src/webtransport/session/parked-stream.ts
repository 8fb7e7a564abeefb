import { copyOf } from '../../common/bytes.ts';
import { ignore } from '../../common/runtime.ts';
import type { QuicStream } from '../../quic/api.ts';

/** A stream of the peer's that has no reader yet. It is paused, so QUIC's limits bound these and their bytes. */
export class ParkedStream {
  readonly quic: QuicStream;
  /** What came with the header. */
  readonly firstBytes: Uint8Array;
  /** QUIC has finished with it, so it does not count towards those limits. */
  isClosed = false;

  constructor(quic: QuicStream, bytes: Uint8Array, start: number, end: number) {
    this.quic = quic;
    this.firstBytes = copyOf(bytes, start, end);
    quic.pause();
    quic.setUnread(end - start);
    quic.onEnd = quic.onReset = quic.onStopSending = ignore;
    quic.onClose = () => (this.isClosed = true);
  }
}

export function abandon(quic: QuicStream, errorCode: number): void {
  quic.reset(errorCode);
  quic.stopSending(errorCode);
  quic.setUnread(0);
}
