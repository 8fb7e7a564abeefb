/** What a client keeps of a connection, inside its TLS session, for the next one's first flight. */
import { concat } from '../../common/bytes.ts';
import { parse, textOf, utf8, vector } from '../../tls/wire.ts';
import { violation } from '../errors.ts';
import { MAX_TOKEN_LENGTH } from '../wire/limits.ts';
import {
  decodeParameters,
  encodeParameters,
  type TransportParameters,
} from '../wire/transport-parameters.ts';

/** RFC 9000 §7.4.1, RFC 9221 §3. No other parameter has a say in what a 0-RTT packet holds. */
const LIMITS = [
  'activeConnectionIdLimit',
  'initialMaxData',
  'initialMaxStreamDataBidiLocal',
  'initialMaxStreamDataBidiRemote',
  'initialMaxStreamDataUni',
  'initialMaxStreamsBidi',
  'initialMaxStreamsUni',
  'maxDatagramFrameSize',
] as const;

export interface Remembered {
  /** The server's. */
  readonly address: string;
  readonly parameters: TransportParameters;
  /** From NEW_TOKEN; empty if none came. */
  readonly token: Uint8Array;
}

export function encodeRemembered({ address, parameters, token }: Remembered): Uint8Array {
  const limits = LIMITS.map((name) => [name, Math.min(parameters[name], Number.MAX_SAFE_INTEGER)] as const);
  return concat([
    vector(1, utf8(address)),
    vector(2, encodeParameters(Object.fromEntries(limits))),
    vector(2, token),
  ]);
}

/** Nothing, for bytes that are absent or damaged. */
export function decodeRemembered(bytes: Uint8Array): Remembered | undefined {
  try {
    const remembered = parse(bytes, 'a saved session', (reader) => ({
      address: textOf(reader.vector(1)),
      parameters: decodeParameters(reader.vector(2), 'server'),
      token: reader.vector(2),
    }));
    return remembered.token.length <= MAX_TOKEN_LENGTH ? remembered : undefined;
  } catch {
    return undefined;
  }
}

export function expectNoLowerLimits(remembered: TransportParameters, current: TransportParameters): void {
  const lowered = LIMITS.find((name) => current[name] < remembered[name]);
  if (lowered) throw violation('PROTOCOL_VIOLATION', `the server took early data, but lowered ${lowered}`);
}
