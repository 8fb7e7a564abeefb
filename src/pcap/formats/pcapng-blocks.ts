/** The blocks of pcapng. Each is its type, its length, a body, and its length again; offsets count from the type. */
export const BLOCK_LENGTH = 4;
export const TRAILER_LENGTH = 4;
export const EMPTY_BLOCK_LENGTH = 12;

export const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
export const MAJOR_VERSION = 1;

/** `end` is where the fixed fields end, and data or options begin. */
export const SECTION = { type: 0x0a0d0d0a, magic: 8, major: 12, minor: 14, length: 16, end: 24 } as const;
export const INTERFACE = { type: 1, linkType: 8, snapLength: 12, end: 16 } as const;
export const SIMPLE_PACKET = { type: 3, originalLength: 8, end: 12 } as const;
export const PACKET = {
  type: 6,
  interfaceId: 8,
  timeHigh: 12,
  timeLow: 16,
  length: 20,
  originalLength: 24,
  end: 28,
} as const;
/** Laid out as `PACKET`, but with 16 bits for the interface. */
export const OBSOLETE_PACKET_TYPE = 2;

export const OPTION_HEADER_LENGTH = 4;
export const END_OF_OPTIONS = 0;
export const IF_TSRESOL = 9;
export const IF_TSOFFSET = 14;

export const MAX_INTERFACES = 65_536;

export const padded = (length: number): number => Math.ceil(length / 4) * 4;
