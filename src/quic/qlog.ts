/** One qlog file (version 0.3, JSON-SEQ) for each connection, in the folder that QLOGDIR names. */
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { environment } from '../common/runtime.ts';
import { toHex } from '../common/bytes.ts';
import { RingstackError, toError } from '../common/errors.ts';
import { makeFolder } from '../common/folders.ts';
import { APPLICATION, type Level, type Role } from '../tls/session.ts';
import type { CongestionController } from './congestion/controller.ts';
import type { RttEstimator } from './recovery/rtt.ts';
import { parseFrames } from './wire/frame-parser.ts';
import type { TransportParameters } from './wire/transport-parameters.ts';

const RECORD_SEPARATOR = '\x1e';
const WRITE_AT_LENGTH = 64 * 1024;
const PACKET_TYPES = ['initial', 'handshake', '1RTT'];
const SPACES = ['initial', 'handshake', 'application_data'];

/** Closed connections linger without holding the process open, so their logs are finished at exit. */
const unfinished = new Set<Qlog>();
const finishAll = (): void => unfinished.forEach((file) => file.write());

interface Sender {
  readonly rtt: RttEstimator;
  readonly congestion: CongestionController;
  readonly bytesInFlight: number;
}

export type QlogFactory = (side: Role, originalId: Uint8Array, now: number) => Qlog;

export function qlogFromEnvironment(): QlogFactory | undefined {
  const folder = environment('QLOGDIR');
  if (!folder) return undefined;
  try {
    makeFolder(folder);
  } catch (cause) {
    throw new RingstackError('ERR_QLOGDIR', `cannot use QLOGDIR: ${toError(cause).message}`, { cause });
  }
  return (side, originalId, now) => new Qlog(folder, side, toHex(originalId), now);
}

/** Watches one connection. Payloads are in the clear, and lent for the call. */
export class Qlog {
  readonly #path: string;
  readonly #startedAt: number;
  #lastAt: number;
  #pending = '';
  #hasPackets = false;
  #hasFailed = false;
  /** Events that wait to be given the time of the next one. */
  #untimed: { name: string; data: object }[] = [];
  #lastMetrics = '';
  #congestionState: string | undefined;
  #lossDeadline = Infinity;
  #lossTimer = {};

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
    size: number,
    payload: Uint8Array,
    now: number,
    isZeroRtt: boolean,
  ): void {
    this.#hasPackets = true;
    this.#event(`transport:packet_${direction}`, now, {
      header: { packet_type: isZeroRtt ? '0RTT' : PACKET_TYPES[level], packet_number: number },
      raw: { length: size, payload_length: payload.length },
      frames: describeFrames(payload, level),
    });
  }

  packetLost(level: Level, number: number, now: number): void {
    this.#event('recovery:packet_lost', now, {
      header: { packet_type: PACKET_TYPES[level], packet_number: number },
    });
  }

  /** Records what has changed, once a round trip has been measured. */
  metrics({ rtt, congestion, bytesInFlight }: Sender, now = this.#lastAt): void {
    const { state } = congestion;
    if (state !== this.#congestionState && state !== undefined)
      this.#event('recovery:congestion_state_updated', now, { old: this.#congestionState, new: state });
    this.#congestionState = state;
    if (rtt.firstSampleAt === Infinity) return;
    const metrics = {
      min_rtt: rtt.minimum,
      smoothed_rtt: rtt.smoothed,
      latest_rtt: rtt.latest,
      rtt_variance: rtt.variation,
      congestion_window: Math.floor(congestion.window),
      bytes_in_flight: bytesInFlight,
      pacing_rate: Math.round(8000 * congestion.pacingRate),
    };
    const text = JSON.stringify(metrics);
    if (text !== this.#lastMetrics) this.#event('recovery:metrics_updated', now, metrics);
    this.#lastMetrics = text;
  }

  /** `ack` waits to call a packet lost, and `pto` to send a probe. A `deadline` of Infinity cancels the timer. */
  lossTimer(type: 'ack' | 'pto', level: Level, deadline: number): void {
    if (deadline === this.#lossDeadline) return;
    if (deadline === Infinity) return this.lossTimerEnded('cancelled', this.#lastAt);
    this.#lossDeadline = deadline;
    this.#lossTimer = { timer_type: type, packet_number_space: SPACES[level] };
    const data = { ...this.#lossTimer, event_type: 'set', delta: deadline - this.#lastAt };
    this.#event('recovery:loss_timer_updated', this.#lastAt, data);
  }

  lossTimerEnded(how: 'expired' | 'cancelled', now: number): void {
    this.#lossDeadline = Infinity;
    this.#event('recovery:loss_timer_updated', now, { ...this.#lossTimer, event_type: how });
  }

  /** For the layer above, which has no clock. The event gets the time of the packet that follows it. */
  beforeSending(name: string, data: object): void {
    this.#untimed.push({ name, data });
  }

  /** The same, with the time of the packet before it. */
  afterReceiving(name: string, data: object): void {
    this.#event(name, this.#lastAt, data);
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
      process.emit('warning', Object.assign(warning, { name: 'Warning', code: 'RINGSTACK_LOG_INCOMPLETE' }));
    }
    this.#pending = '';
  }

  #event(name: string, now: number, data: object): void {
    this.#lastAt = now;
    const time = now - this.#startedAt;
    for (const event of this.#untimed.splice(0)) this.#record({ time, ...event });
    this.#record({ time, name, data });
  }

  #record(record: object): void {
    this.#pending += `${RECORD_SEPARATOR}${JSON.stringify(record)}\n`;
    if (this.#pending.length >= WRITE_AT_LENGTH) this.write();
  }
}

const snakeCase = (name: string): string => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

const streamType = (bidirectional: boolean): string => (bidirectional ? 'bidirectional' : 'unidirectional');

/** The frames of a payload, under qlog's names. What cannot be parsed ends the list as `unknown`. */
function describeFrames(payload: Uint8Array, level: Level): object[] {
  const frames: object[] = [];
  const add = (type: string, fields?: object): void => void frames.push({ frame_type: type, ...fields });
  try {
    parseFrames(payload, 0, payload.length, level === APPLICATION ? '1-RTT' : 'handshake', {
      isStopped: () => false,
      onPing: () => add('ping'),
      onAck: ({ count, smallest, largest, hasEcn, ect0, ect1, ce }) =>
        add('ack', {
          acked_ranges: Array.from({ length: count }, (_, at) => [smallest[at], largest[at]]).reverse(),
          ...(hasEcn && { ect0, ect1, ce }),
        }),
      onCrypto: (offset, _, start, end) => add('crypto', { offset, length: end - start }),
      onStream: (id, offset, _, start, end, fin) =>
        add('stream', { stream_id: id, offset, length: end - start, fin }),
      onResetStream: (id, code, size) =>
        add('reset_stream', { stream_id: id, error_code: code, final_size: size }),
      onResetStreamAt: (id, code, size, reliable) =>
        add('reset_stream_at', {
          stream_id: id,
          error_code: code,
          final_size: size,
          reliable_size: reliable,
        }),
      onStopSending: (id, code) => add('stop_sending', { stream_id: id, error_code: code }),
      onNewToken: () => add('new_token'),
      onMaxData: (maximum) => add('max_data', { maximum }),
      onMaxStreamData: (id, maximum) => add('max_stream_data', { stream_id: id, maximum }),
      onMaxStreams: (bidirectional, maximum) =>
        add('max_streams', { stream_type: streamType(bidirectional), maximum }),
      onDataBlocked: (limit) => add('data_blocked', { limit }),
      onStreamDataBlocked: (id, limit) => add('stream_data_blocked', { stream_id: id, limit }),
      onStreamsBlocked: (bidirectional, limit) =>
        add('streams_blocked', { stream_type: streamType(bidirectional), limit }),
      onNewConnectionId: (sequence, retirePriorTo, id) =>
        add('new_connection_id', {
          sequence_number: sequence,
          retire_prior_to: retirePriorTo,
          connection_id: toHex(id),
        }),
      onRetireConnectionId: (sequence) => add('retire_connection_id', { sequence_number: sequence }),
      onPathChallenge: (data) => add('path_challenge', { data: toHex(data) }),
      onPathResponse: (data) => add('path_response', { data: toHex(data) }),
      onClose: (fromApplication, code, reason) =>
        add('connection_close', {
          error_space: fromApplication ? 'application' : 'transport',
          error_code: code,
          reason: new TextDecoder().decode(reason),
        }),
      onHandshakeDone: () => add('handshake_done'),
      onAckFrequency: (sequence, threshold, delay, reorderingThreshold) =>
        add('ack_frequency', {
          sequence_number: sequence,
          ack_eliciting_threshold: threshold,
          request_max_ack_delay: delay / 1000,
          reordering_threshold: reorderingThreshold,
        }),
      onImmediateAck: () => add('immediate_ack'),
      onDatagram: ({ length }) => add('datagram', { length }),
    });
  } catch {
    add('unknown');
  }
  return frames;
}
