/**
 * `ringstack/pcap`: reads and writes pcap and pcapng captures. `read` and `write` stream; `parse` and `build`
 * work in memory; `ipPacket` leads from a record to the other layers.
 *
 * @module ringstack/pcap
 */
export { parse, type ReadOptions } from './decode.ts';
export { build, type WriteOptions } from './encode.ts';
export { type CaptureSource, read, write } from './files.ts';
export * from './links.ts';
export { type CaptureRecord, type CaptureRecordInit, MAX_PACKET_LENGTH } from './record.ts';
