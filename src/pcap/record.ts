/** The default limit of a reader, and the limit of a writer: tshark and tcpdump take no more. */
export const MAX_PACKET_LENGTH = 262_144;

/** One captured packet. */
export interface CaptureRecord {
  /** Nanoseconds since 1970. Undefined for a pcapng simple packet block, which has no time. */
  time: bigint | undefined;
  /** What `data` starts with: one of the `LINK_` numbers, or any other link type. */
  linkType: number;
  /** Counts from 0 through all sections of a pcapng file. Always 0 in pcap. */
  interfaceId: number;
  /** The length on the wire, which is more than that of `data` if the capture kept only the start. */
  originalLength: number;
  data: Uint8Array;
}

export interface CaptureRecordInit extends Partial<Omit<CaptureRecord, 'time'>> {
  data: Uint8Array;
  /** Nanoseconds since 1970, or a Date. Without one, 0 is written. */
  time?: bigint | Date;
}
