/** The answers that a server gives without making a connection. */
import { concat, EMPTY } from '../../common/bytes.ts';
import type { Platform } from '../../common/platform.ts';
import { retryIntegrityTag } from '../../crypto/keys.ts';
import type { CryptoProvider } from '../../crypto/provider.ts';
import { PacketDraft } from '../connection/packet-draft.ts';
import { PacketKeys } from '../connection/packet-keys.ts';
import { TRANSPORT_CLOSE, writeClose } from '../wire/frames.ts';
import * as Header from '../wire/header.ts';
import { LongType, MaskBatch } from '../wire/header.ts';

/** A version that must never be real, so that clients stay used to unknown ones (RFC 9000 §6.3). */
const GREASE_VERSION = 0x1a2a3a4a;
/** As long as the shortest packet to a peer with the longest ID (RFC 9000 §10.3). */
export const MAX_RESET_LENGTH = 43;

const scratch = new Uint8Array(Header.MIN_DATAGRAM_SIZE);
const masks = new MaskBatch();

/** RFC 9000 §17.2.1 */
export function versionNegotiation(
  { sourceId, destinationId }: Header.LongHeader,
  ours: readonly number[],
): Uint8Array {
  const at = Header.writeLongPrefix(scratch, 0, 0, Header.VERSION_NEGOTIATION, sourceId, destinationId);
  return concat([scratch.subarray(0, at), Header.writeVersions([...ours, GREASE_VERSION])]);
}

/** RFC 9000 §17.2.5 */
export function retry(initial: Header.LongHeader, retryId: Uint8Array, token: Uint8Array): Uint8Array {
  const { version, sourceId, destinationId } = initial;
  const at = Header.writeLongPrefix(scratch, 0, LongType.RETRY, version, sourceId, retryId);
  const packet = concat([scratch.subarray(0, at), token]);
  return concat([packet, retryIntegrityTag(destinationId, packet, version)]);
}

/** An Initial packet that closes the connection that `initial` asks for (RFC 9000 §5.2.2). */
export function refusal(initial: Header.LongHeader, errorCode: number, provider: CryptoProvider): Uint8Array {
  const { version, sourceId, destinationId } = initial;
  const keys = PacketKeys.initial(provider, destinationId, true, version);
  const packet = new PacketDraft();
  const numberAt = Header.writeLongHeader(
    scratch,
    0,
    LongType.INITIAL,
    version,
    sourceId,
    destinationId,
    EMPTY,
  );
  packet.begin(scratch, 0, numberAt, scratch.length, 0, 1);
  packet.at = writeClose(scratch, packet.at, TRANSPORT_CLOSE, errorCode, EMPTY);
  packet.seal(keys.write);
  masks.add(scratch, 0, numberAt);
  masks.protect(scratch, keys.writeHeader);
  keys.dispose();
  return scratch.slice(0, packet.sealedEnd);
}

/** RFC 9000 §10.3.3: shorter than its cause, so that two endpoints cannot keep each other at it. */
export function statelessReset(token: Uint8Array, causeLength: number, platform: Platform): Uint8Array {
  const packet = platform.randomBytes(Math.min(causeLength - 1, MAX_RESET_LENGTH));
  packet[0] = (packet[0] & ~Header.LONG_FORM) | Header.FIXED_BIT;
  packet.set(token, packet.length - token.length);
  return packet;
}
