import { toHex } from '../../common/bytes.ts';
import { parseFrames } from '../wire/frame-parser.ts';

export interface FrameDescription {
  readonly frame_type: string;
  readonly [field: string]: unknown;
}

const streamType = (bidirectional: boolean): string => (bidirectional ? 'bidirectional' : 'unidirectional');

/** The frames of a payload, under qlog's names. What cannot be parsed ends the list as `unknown`. */
export function describeFrames(payload: Uint8Array, isOneRtt: boolean): FrameDescription[] {
  const frames: FrameDescription[] = [];
  const add = (type: string, fields?: object): void => void frames.push({ frame_type: type, ...fields });
  try {
    parseFrames(payload, 0, payload.length, isOneRtt, {
      stopped: false,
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
