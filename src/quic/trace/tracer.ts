import type { RecoveryTracer } from '../recovery/recovery.ts';
import type { Level } from '../../tls/session.ts';
import type { TransportParameters } from '../wire/transport-parameters.ts';

/** Watches one connection. Payloads are in the clear, and lent for the call. */
export interface Tracer extends RecoveryTracer {
  packet(
    direction: 'sent' | 'received',
    level: Level,
    number: number,
    payload: Uint8Array,
    now: number,
    isZeroRtt: boolean,
  ): void;
  parameters(owner: 'local' | 'remote', parameters: Partial<TransportParameters>): void;
  /** The last call. */
  closed(error: Error | undefined, now: number): void;
}

export type TracerFactory = (
  side: 'client' | 'server',
  originalId: Uint8Array,
  now: number,
) => Tracer | undefined;
