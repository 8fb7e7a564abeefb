import { checkBytes } from '../../common/arguments.ts';
import type { CaptureRecord } from '../record.ts';
import { describeForeign } from './foreign.ts';
import type { FormatReader } from './format.ts';
import { Input } from './input.ts';
import { MAGICS, PcapReader } from './pcap.ts';
import { SECTION } from './pcapng-blocks.ts';
import { PcapngReader } from './pcapng-reader.ts';

const MAGIC_LENGTH = 4;
/** A large chunk is taken in steps, so that it is never copied whole. */
const STEP = 64 << 10;

/** Turns the chunks of a capture in either format into records. It keeps no chunk, and does no I/O. */
export class Decoder {
  readonly #input: Input;
  #reader: FormatReader | undefined;

  constructor(name: string, maxPacketLength: number) {
    this.#input = new Input(name, maxPacketLength);
  }

  *push(chunk: Uint8Array): Generator<CaptureRecord, void> {
    checkBytes('each chunk of a capture', chunk);
    for (let at = 0; at < chunk.length; at += STEP) {
      this.#input.add(chunk.subarray(at, at + STEP));
      this.#reader ??= this.#chooseReader();
      for (let record; (record = this.#reader?.next());) {
        this.#input.packets++;
        yield record;
      }
    }
  }

  end(): void {
    if (this.#input.length > 0) throw this.#input.cutOff();
    if (!this.#reader) throw this.#input.foreign('is empty, and even a capture of no packets has a header');
  }

  #chooseReader(): FormatReader | undefined {
    const input = this.#input;
    if (input.length < MAGIC_LENGTH) return undefined;
    if (input.u32(0) === SECTION.type) return new PcapngReader(input);
    if (input.chooseByteOrder(0, MAGICS)) return new PcapReader(input);
    throw input.foreign(describeForeign(input.copy(0, MAGIC_LENGTH)));
  }
}
