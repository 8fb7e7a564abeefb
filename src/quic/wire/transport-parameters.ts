/** Transport parameters (RFC 9000 §18, RFC 9221 §3, RFC 9368 §3, draft-ietf-quic-ack-frequency). */
import { copyOf, toHex, wipe } from '../../common/bytes.ts';
import { type QuicError, violation } from '../errors.ts';
import { MAX_STREAM_COUNT, writeBytes } from './frames.ts';
import { MAX_ID_LENGTH, MIN_DATAGRAM_SIZE, readVersions, RESET_TOKEN_LENGTH } from './header.ts';
import { Reader, readVarint, varintLength, varintLengthAt, writeVarint } from './varint.ts';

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
  /** The version that the sender chose, and then those that it has. */
  versionInformation: { id: 0x11, least: 4 },
  /** A peer that sends either takes RESET_STREAM_AT. The second is its number in that frame's earlier drafts. */
  resetStreamAt: { id: 0x1d, most: 0 },
  olderResetStreamAt: { id: 0x17f7586d2cb571, most: 0 },
} satisfies Record<string, Rule>;

export type TransportParameters = Record<keyof typeof INTEGERS, number> &
  Partial<Record<keyof typeof BYTE_STRINGS, Uint8Array>>;

const RULES = Object.entries<Rule>({ ...INTEGERS, ...BYTE_STRINGS }) as [keyof TransportParameters, Rule][];
const RULE_BY_ID = new Map(
  RULES.map(([name, rule]) => [
    rule.id,
    { name, isInteger: name in INTEGERS, least: 0, most: Infinity, serverOnly: false, ...rule },
  ]),
);

/** What holds for a parameter that is not sent. */
export const DEFAULT_PARAMETERS = Object.fromEntries(
  RULES.map(([name, rule]) => [name, name in INTEGERS ? (rule.absent ?? 0) : undefined]),
) as unknown as Readonly<TransportParameters>;

const invalid = (detail: string): QuicError => violation('TRANSPORT_PARAMETER_ERROR', detail);

/** Room for every parameter at its longest. */
const scratch = new Uint8Array(512);

export function encodeParameters(parameters: Partial<TransportParameters>): Uint8Array {
  let at = 0;
  for (const { name, id } of RULE_BY_ID.values()) {
    const value = parameters[name];
    if (value === undefined || value === DEFAULT_PARAMETERS[name]) continue;
    at = writeVarint(scratch, at, id);
    if (typeof value === 'number')
      at = writeVarint(scratch, writeVarint(scratch, at, varintLength(value)), value);
    else at = writeBytes(scratch, writeVarint(scratch, at, value.length), value);
  }
  const encoded = copyOf(scratch, 0, at);
  // A reset token is a secret.
  wipe(scratch, at);
  return encoded;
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

    const start = reader.skip(reader.varint());
    const rule = RULE_BY_ID.get(id);
    if (!rule) continue;
    if (rule.serverOnly && sender === 'client') throw invalid(`a client sent ${rule.name}`);
    const value = (rule.isInteger ? decodeInteger : copyOf)(encoded, start, reader.at);
    const size = typeof value === 'number' ? value : value.length;
    if (size < rule.least || size > rule.most) throw invalid(`${rule.name} is out of range`);
    parameters[rule.name] = value;
  }
  const decoded = parameters as TransportParameters;
  if (decoded.minAckDelay > 1000 * decoded.maxAckDelay) throw invalid('minAckDelay is above maxAckDelay');
  if (decoded.versionInformation) checkVersionInformation(decoded.versionInformation, sender);
  return decoded;
}

/** RFC 9368 §4 */
function checkVersionInformation(information: Uint8Array, sender: 'client' | 'server'): void {
  const versions = readVersions(information);
  if (information.length % 4 !== 0 || versions.includes(0)) throw invalid('versionInformation is malformed');
  if (sender === 'client' && !versions.includes(versions[0], 1))
    throw invalid('versionInformation does not offer the version that it chose');
}

function decodeInteger(bytes: Uint8Array, start: number, end: number): number {
  const length = varintLengthAt(bytes[start]);
  if (start + length > end) throw invalid('a field is cut short');
  if (start + length < end) throw invalid('an integer has bytes after it');
  return readVarint(bytes, start);
}

/** The connection ID that comes with a preferred address, and counts as number 1 (RFC 9000 §5.1.1). */
export function preferredAddressId(preferredAddress: Uint8Array): { id: Uint8Array; resetToken: Uint8Array } {
  const reader = new Reader('TRANSPORT_PARAMETER_ERROR').over(preferredAddress, 6 + 18);
  const id = reader.copy(reader.byte());
  const resetToken = reader.copy(RESET_TOKEN_LENGTH);
  if (reader.remaining > 0) throw invalid('preferredAddress has bytes after it');
  return { id, resetToken };
}
