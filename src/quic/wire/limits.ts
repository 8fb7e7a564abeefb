/** Fixed bounds on what a peer can make a connection hold. The adjustable ones are in options.ts. */

/** Handshake bytes buffered ahead of what TLS has read, in each packet space. */
export const MAX_CRYPTO_BUFFER = 128 * 1024;
/** Separate pieces in one reassembly buffer: every other packet of the largest default window, lost. */
export const MAX_REASSEMBLY_RANGES = 8192;
/** Ranges of received packet numbers that are remembered. Packets below them count as duplicates. */
export const MAX_ACK_RANGES = 64;
/** Ranges read from one ACK frame; older ones are checked and ignored. */
export const MAX_PEER_ACK_RANGES = 1024;
/** Packets sent since the oldest one that is neither acknowledged nor lost. */
export const MAX_OUTSTANDING_PACKETS = 2 ** 17;
/** Lost packets that are remembered, in case they arrive after all. */
export const MAX_REMEMBERED_LOSSES = 1024;
/** How many packets may overtake one before it counts as lost, however much the path reorders. */
export const MAX_PACKET_THRESHOLD = 8192;
/** Stream bytes kept for retransmission. It also caps the congestion window. */
export const MAX_UNACKNOWLEDGED_BYTES = 32 * 2 ** 20;
/** Packets kept because their keys have not arrived yet. */
export const MAX_PACKETS_WITHOUT_KEYS = 16;
/** A longer token would leave an Initial packet no room for the ClientHello. */
export const MAX_TOKEN_LENGTH = 900;
/** Connection IDs that each side may have in use at once. */
export const ACTIVE_CONNECTION_IDS = 4;
/** RETIRE_CONNECTION_ID frames that await acknowledgment. */
export const MAX_RETIRING_CONNECTION_IDS = 32;
/** PATH_RESPONSE frames waiting to be sent; the oldest gives way. */
export const MAX_PATH_RESPONSES = 4;
/** Application datagrams waiting, in each direction. */
export const MAX_QUEUED_DATAGRAMS = 256;
/** Version Negotiation and Stateless Reset packets a second, for a whole endpoint. */
export const STATELESS_REPLIES_PER_SECOND = 1000;
