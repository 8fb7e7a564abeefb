/**
 * `ringstack/pcap`: reads and writes pcap and pcapng captures. `read` and `write` stream; `parse` and `build`
 * work in memory; `ipPacket` leads from a record to the other layers.
 *
 * @module
 */
export * from './links.ts';
export { type CaptureSource, parse, read, type ReadOptions } from './read.ts';
export { type CaptureRecord, type CaptureRecordInit, MAX_PACKET_LENGTH } from './record.ts';
export { build, write, type WriteOptions } from './write.ts';
