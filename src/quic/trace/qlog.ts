/** One qlog file (version 0.3, JSON-SEQ) for each connection, in the folder that QLOGDIR names. */
import { appendFileSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { toHex } from '../../common/bytes.ts';
import { RingstackError, toError } from '../../common/errors.ts';
import { describeFrames } from './qlog-frames.ts';
import type { Recovery } from '../recovery/recovery.ts';
import { APPLICATION, type Level } from '../../tls/session.ts';
import type { Tracer, TracerFactory } from './tracer.ts';
import type { TransportParameters } from '../wire/transport-parameters.ts';

const RECORD_SEPARATOR = '\x1e';
const WRITE_AT_LENGTH = 64 * 1024;
const PACKET_TYPES = ['initial', 'handshake', '1RTT'];

/** Closed connections linger without holding the process open, so their logs are finished at exit. */
const unfinished = new Set<QlogFile>();
const finishAll = (): void => unfinished.forEach((file) => file.write());

export function qlogFromEnvironment(): TracerFactory | undefined {
  const folder = process.env.QLOGDIR;
  if (!folder) return undefined;
  try {
    mkdirSync(folder, { recursive: true });
  } catch (cause) {
    throw new RingstackError('ERR_QLOGDIR', `cannot use QLOGDIR: ${toError(cause).message}`, { cause });
  }
  return (side, originalId, now) => new QlogFile(folder, side, toHex(originalId), now);
}

class QlogFile implements Tracer {
  readonly #path: string;
  readonly #startedAt: number;
  #lastAt: number;
  #pending = '';
  #hasPackets = false;
  #hasFailed = false;

  constructor(folder: string, side: string, id: string, now: number) {
    this.#path = join(folder, `${id}_${side}.sqlog`);
    this.#startedAt = this.#lastAt = now;
    if (unfinished.add(this).size === 1) process.on('exit', finishAll);
    const commonFields = { ODCID: id, group_id: id, time_format: 'relative', reference_time: Date.now() };
    this.#record({
      qlog_version: '0.3',
      qlog_format: 'JSON-SEQ',
      trace: { vantage_point: { name: 'ringstack', type: side }, common_fields: commonFields },
    });
  }

  packet(
    direction: 'sent' | 'received',
    level: Level,
    number: number,
    payload: Uint8Array,
    now: number,
    isZeroRtt: boolean,
  ): void {
    this.#hasPackets = true;
    this.#event(`transport:packet_${direction}`, now, {
      header: { packet_type: isZeroRtt ? '0RTT' : PACKET_TYPES[level], packet_number: number },
      raw: { payload_length: payload.length },
      frames: describeFrames(payload, level === APPLICATION),
    });
  }

  packetLost(level: Level, number: number, now: number): void {
    this.#event('recovery:packet_lost', now, {
      header: { packet_type: PACKET_TYPES[level], packet_number: number },
    });
  }

  metrics({ rtt, congestion, bytesInFlight }: Recovery, now: number): void {
    this.#event('recovery:metrics_updated', now, {
      min_rtt: rtt.minimum,
      smoothed_rtt: rtt.smoothed,
      latest_rtt: rtt.latest,
      rtt_variance: rtt.variation,
      congestion_window: Math.floor(congestion.window),
      bytes_in_flight: bytesInFlight,
    });
  }

  parameters(owner: 'local' | 'remote', parameters: Partial<TransportParameters>): void {
    const fields = Object.entries(parameters)
      .filter(([name]) => name !== 'statelessResetToken')
      .map(([name, value]) => [snakeCase(name), value instanceof Uint8Array ? toHex(value) : value] as const);
    this.#event('transport:parameters_set', this.#lastAt, { owner, ...Object.fromEntries(fields) });
  }

  closed(error: Error | undefined, now: number): void {
    this.#event('connectivity:connection_closed', now, { reason: error?.message });
    this.write();
    unfinished.delete(this);
    if (unfinished.size === 0) process.off('exit', finishAll);
  }

  /** A log that cannot be written must not take its connection with it. */
  write(): void {
    try {
      if (this.#hasPackets && !this.#hasFailed) appendFileSync(this.#path, this.#pending);
    } catch (error) {
      this.#hasFailed = true;
      // `emitWarning` waits for a tick, and none comes once the process is exiting.
      const warning = new Error(`cannot write qlog: ${toError(error).message}`);
      process.emit('warning', Object.assign(warning, { name: 'Warning' }));
    }
    this.#pending = '';
  }

  #event(name: string, now: number, data: object): void {
    this.#lastAt = now;
    this.#record({ time: now - this.#startedAt, name, data });
  }

  #record(record: object): void {
    this.#pending += `${RECORD_SEPARATOR}${JSON.stringify(record)}\n`;
    if (this.#pending.length >= WRITE_AT_LENGTH) this.write();
  }
}

const snakeCase = (name: string): string => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
