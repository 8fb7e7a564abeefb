/** Transport parameters (RFC 9000 §18, RFC 9221 §3, draft-ietf-quic-ack-frequency). */
import { concat, EMPTY, toHex } from '../../common/bytes.ts';
import { type QuicError, violation } from '../errors.ts';
import { MAX_STREAM_COUNT } from './frames.ts';
import { MAX_ID_LENGTH, MIN_DATAGRAM_SIZE, RESET_TOKEN_LENGTH } from './header.ts';
import { Reader, writeVarint } from './varint.ts';

interface Rule {
  readonly id: number;
  /** Bounds on the value or, for byte strings, on the length. */
  readonly least?: number;
  readonly most?: number;
  readonly absent?: number;
  readonly serverOnly?: boolean;
}

const INTEGERS = {
  maxIdleTimeout: { id: 0x01 },
  maxUdpPayloadSize: { id: 0x03, least: MIN_DATAGRAM_SIZE, absent: 65527 },
  initialMaxData: { id: 0x04 },
  initialMaxStreamDataBidiLocal: { id: 0x05 },
  initialMaxStreamDataBidiRemote: { id: 0x06 },
  initialMaxStreamDataUni: { id: 0x07 },
  initialMaxStreamsBidi: { id: 0x08, most: MAX_STREAM_COUNT },
  initialMaxStreamsUni: { id: 0x09, most: MAX_STREAM_COUNT },
  ackDelayExponent: { id: 0x0a, most: 20, absent: 3 },
  maxAckDelay: { id: 0x0b, most: 2 ** 14 - 1, absent: 25 },
  activeConnectionIdLimit: { id: 0x0e, least: 2, absent: 2 },
  maxDatagramFrameSize: { id: 0x20 },
  /** In microseconds. A peer that sends it takes ACK_FREQUENCY and IMMEDIATE_ACK frames. */
  minAckDelay: { id: 0xff04de1b, absent: -1 },
} satisfies Record<string, Rule>;

/** Two addresses with their ports, an ID's length, and a reset token. */
const PREFERRED_ADDRESS_FIXED = 6 + 18 + 1 + RESET_TOKEN_LENGTH;

const BYTE_STRINGS = {
  originalDestinationConnectionId: { id: 0x00, most: MAX_ID_LENGTH, serverOnly: true },
  statelessResetToken: { id: 0x02, least: RESET_TOKEN_LENGTH, most: RESET_TOKEN_LENGTH, serverOnly: true },
  disableActiveMigration: { id: 0x0c, most: 0 },
  preferredAddress: {
    id: 0x0d,
    least: PREFERRED_ADDRESS_FIXED + 1,
    most: PREFERRED_ADDRESS_FIXED + MAX_ID_LENGTH,
    serverOnly: true,
  },
  initialSourceConnectionId: { id: 0x0f, most: MAX_ID_LENGTH },
  retrySourceConnectionId: { id: 0x10, most: MAX_ID_LENGTH, serverOnly: true },
} satisfies Record<string, Rule>;

export type TransportParameters = Record<keyof typeof INTEGERS, number> &
  Partial<Record<keyof typeof BYTE_STRINGS, Uint8Array>>;

const RULES = Object.entries<Rule>({ ...INTEGERS, ...BYTE_STRINGS }) as [keyof TransportParameters, Rule][];
const RULE_BY_ID = new Map(RULES.map(([name, rule]) => [rule.id, { name, ...rule }]));

/** What holds for a parameter that is not sent. */
export const DEFAULT_PARAMETERS = Object.fromEntries(
  RULES.map(([name, rule]) => [name, name in INTEGERS ? (rule.absent ?? 0) : undefined]),
) as unknown as Readonly<TransportParameters>;

const invalid = (detail: string): QuicError => violation('TRANSPORT_PARAMETER_ERROR', detail);

function varint(value: number): Uint8Array {
  const bytes = new Uint8Array(8);
  return bytes.slice(0, writeVarint(bytes, 0, value));
}

export function encodeParameters(parameters: Partial<TransportParameters>): Uint8Array {
  return concat(
    RULES.flatMap(([name, { id }]) => {
      const value = parameters[name];
      if (value === undefined || value === DEFAULT_PARAMETERS[name]) return EMPTY;
      const content = typeof value === 'number' ? varint(value) : value;
      return [varint(id), varint(content.length), content];
    }),
  );
}

export function decodeParameters(encoded: Uint8Array, sender: 'client' | 'server'): TransportParameters {
  const parameters: Record<string, number | Uint8Array | undefined> = { ...DEFAULT_PARAMETERS };
  const reader = new Reader('TRANSPORT_PARAMETER_ERROR').over(encoded);
  const seen = new Set<number | string>();

  while (reader.remaining > 0) {
    const idAt = reader.at;
    const id = reader.varint();
    // GREASE identifiers are too large for a number to tell apart.
    const exactId = Number.isSafeInteger(id) ? id : toHex(encoded.subarray(idAt, reader.at));
    if (seen.has(exactId)) throw invalid(`parameter ${exactId} is sent twice`);
    seen.add(exactId);

    const content = reader.copy(reader.varint());
    const rule = RULE_BY_ID.get(id);
    if (!rule) continue;
    if (rule.serverOnly && sender === 'client') throw invalid(`a client sent ${rule.name}`);
    const value = rule.name in INTEGERS ? decodeInteger(content) : content;
    const size = typeof value === 'number' ? value : value.length;
    if (size < (rule.least ?? 0) || size > (rule.most ?? Infinity))
      throw invalid(`${rule.name} is out of range`);
    parameters[rule.name] = value;
  }
  const decoded = parameters as TransportParameters;
  if (decoded.minAckDelay > 1000 * decoded.maxAckDelay) throw invalid('minAckDelay is above maxAckDelay');
  return decoded;
}

function decodeInteger(content: Uint8Array): number {
  const reader = new Reader('TRANSPORT_PARAMETER_ERROR').over(content);
  const value = reader.varint();
  if (reader.remaining > 0) throw invalid('an integer has bytes after it');
  return value;
}

/** The connection ID that comes with a preferred address, and counts as number 1 (RFC 9000 §5.1.1). */
export function preferredAddressId(preferredAddress: Uint8Array): { id: Uint8Array; resetToken: Uint8Array } {
  const reader = new Reader('TRANSPORT_PARAMETER_ERROR').over(preferredAddress, 6 + 18);
  const id = reader.copy(reader.byte());
  const resetToken = reader.copy(RESET_TOKEN_LENGTH);
  if (reader.remaining > 0) throw invalid('preferredAddress has bytes after it');
  return { id, resetToken };
}
