import type { NetworkOptions } from '../addressing.ts';
import type { ChecksumMode } from '../config.ts';

export interface Ipv4Options extends NetworkOptions<number> {
  readonly checksum?: ChecksumMode;
}

export const usesIpChecksum = ({ checksum }: Ipv4Options): boolean =>
  checksum !== 'no-ip' && checksum !== 'none';
