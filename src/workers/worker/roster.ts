/**
 * A worker's clients, in a file that outlives it. A client that only waits for a response sends nothing that
 * could draw a reset, so when the worker dies another reads this and tells them all.
 */
import { closeSync, fstatSync, readSync, writeSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { toHex } from '../../common/bytes.ts';
import { familyOf } from '../../linux/ip.ts';
import type { WorkerEndpoint } from '../../quic/fleet/worker-port.ts';
import type { SocketAddress } from '../../socket/contract.ts';

/** Holds the longest ID in hex, an IPv6 address with its zone, and a port. */
const LINE_LENGTH = 128;
const BLANK = ' '.repeat(LINE_LENGTH);
/** Few enough for the socket to take at once. */
const RESETS_PER_TURN = 32;

export class Roster {
  readonly #fd: number;
  readonly #blankLines: number[] = [];
  #lines = 0;

  constructor(fd: number) {
    this.#fd = fd;
  }

  /** Returns what strikes it out. */
  add(id: Uint8Array, { address, port }: SocketAddress): () => void {
    const line = this.#blankLines.pop() ?? this.#lines++;
    writeSync(this.#fd, `${toHex(id)} ${address} ${port}`.padEnd(LINE_LENGTH), line * LINE_LENGTH);
    return () => {
      writeSync(this.#fd, BLANK, line * LINE_LENGTH);
      this.#blankLines.push(line);
    };
  }
}

/** Closes `fd`. */
export async function resetClients(fd: number, endpoint: WorkerEndpoint): Promise<void> {
  const file = Buffer.alloc(fstatSync(fd).size);
  readSync(fd, file, 0, file.length, 0);
  closeSync(fd);
  for (let at = 0, sent = 0; at < file.length; at += LINE_LENGTH) {
    const [id, address, port] = file.toString('latin1', at, at + LINE_LENGTH).split(' ', 3);
    if (!id) continue;
    endpoint.reset(Buffer.from(id, 'hex'), { address, port: Number(port), family: familyOf(address) });
    if (++sent % RESETS_PER_TURN === 0) await nextTurn();
  }
}
