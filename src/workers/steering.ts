/**
 * How a packet finds its worker. The last byte of a connection ID names the worker, and a classic BPF program reads
 * it to pick a socket of the SO_REUSEPORT group. Such a program needs no privileges.
 */
import { addressOf } from '../../shim/ffi.ts';
import { check, libc } from '../../shim/libc.ts';
import { readU16, readU32 } from '../common/bytes.ts';
import { Keyring } from '../crypto/keyring.ts';
import { VERSION_2 } from '../crypto/keys.ts';
import { isLongHeader, LOCAL_ID_LENGTH, LONG_FORM, LongType } from '../quic/wire/header.ts';
import { SOL_SOCKET } from '../socket/kernel/constants.ts';
import { isLiving, type WorkerState, type WorkerTable } from './protocol.ts';

const SO_ATTACH_REUSEPORT_CBPF = 51;

const LOAD_CONSTANT = 0x00;
const LOAD_X_CONSTANT = 0x01;
const LOAD_WORD = 0x20;
const LOAD_HALF_WORD = 0x28;
const LOAD_BYTE = 0x30;
const LOAD_LENGTH = 0x80;
const COPY_TO_X = 0x07;
const ADD_X = 0x0c;
const XOR_X = 0xac;
const MULTIPLY = 0x24;
const SHIFT_RIGHT = 0x74;
const AND = 0x54;
const MODULO = 0x94;
const JUMP = 0x05;
const IF_EQUAL = 0x15;
const IF_AT_LEAST = 0x35;
const IF_ANY_BIT = 0x45;
const RETURN = 0x06;
/** SKF_AD_RANDOM: loading it gives a random number. */
const RANDOM = -0x1000 + 56;

/** RFC 9000 §17.2, §17.3 */
const TYPE_BITS = 0x30;
/** RFC 9369 §3.2: the bit in which the two versions' Handshake types differ. */
const VERSION_2_TYPE_BIT = 0x10;
const VERSION_AT = 1;
const LONG_ID_LENGTH_AT = 5;
const LONG_ID_AT = 6;
const SHORT_ID_AT = 1;

const WORKER_AT = LOCAL_ID_LENGTH - 1;
/** The three 16-bit words of a connection ID that the mask is made from. */
const MASK_INPUTS = [1, 3, 5];

/** A multiplier for each of the mask's inputs, and then a number to add. */
export function maskKey(secret: string): number[] {
  const [key] = new Keyring(Buffer.from(secret, 'hex')).derive('worker mask', 16);
  return [0, 4, 8, 12].map((at) => readU32(key, at) | 0);
}

/**
 * QUIC-LB, "Server Actions": the bytes that a server appends must not link two connection IDs. The filter cannot run
 * AES, so the mask is Dietzfelbinger's multiply-add-shift hash. It is no cipher. It is linear, and a worker's number is
 * small, so each ID on the wire shows most of its mask, and enough of them give the key away. That key protects
 * nothing but which worker an ID names.
 */
function maskOf(bytes: Uint8Array, idAt: number, key: number[]): number {
  let sum = key[MASK_INPUTS.length];
  for (let n = 0; n < MASK_INPUTS.length; n++)
    sum += Math.imul(key[n], readU16(bytes, idAt + MASK_INPUTS[n]));
  return sum >>> 24;
}

const isUnmasked = ({ states, masked }: WorkerTable, worker: number): boolean =>
  Boolean(states[worker]) && !masked.includes(worker);

/** Writes `worker` into an ID. Returns false if the result would pass for the ID of a worker with no mask. */
export function markId(id: Uint8Array, worker: number, table: WorkerTable, key: number[]): boolean {
  const masks = table.masked.includes(worker);
  id[WORKER_AT] = masks ? worker ^ maskOf(id, 0, key) : worker;
  return !masks || !isUnmasked(table, id[WORKER_AT]);
}

/** The worker that the packet at `start` names. */
export function ownerOf(bytes: Uint8Array, start: number, table: WorkerTable, key: number[]): number {
  const idAt = start + (isLongHeader(bytes[start]) ? LONG_ID_AT : SHORT_ID_AT);
  const last = bytes[idAt + WORKER_AT];
  return table.masked.length === 0 || isUnmasked(table, last) ? last : last ^ maskOf(bytes, idAt, key);
}

/** The two offsets are how many instructions a test skips. */
type Instruction = readonly [code: number, value: number, ifTrue?: number, ifFalse?: number];

/** A test's own jumps are too short for a block of any length. */
function when(test: number, value: number, block: Instruction[]): Instruction[] {
  return [[test, value, 1, 0], [JUMP, block.length], ...block];
}

function returnIf(value: number, worker: number): Instruction[] {
  return [
    [IF_EQUAL, value, 0, 1],
    [RETURN, worker],
  ];
}

/** `ownerOf`, for a masked ID. */
function loadUnmasked(idAt: number, key: number[]): Instruction[] {
  const addInput = (at: number, n: number): Instruction[] => [
    [COPY_TO_X, 0],
    [LOAD_HALF_WORD, idAt + at],
    [MULTIPLY, key[n]],
    [ADD_X, 0],
  ];
  return [
    [LOAD_CONSTANT, key[MASK_INPUTS.length]],
    ...MASK_INPUTS.flatMap(addInput),
    [SHIFT_RIGHT, 24],
    [COPY_TO_X, 0],
    [LOAD_BYTE, idAt + WORKER_AT],
    [XOR_X, 0],
  ];
}

function spread(wordAt: number, workers: number[]): Instruction[] {
  const choices = workers.slice(1).flatMap((worker, index) => returnIf(index + 1, worker));
  return [[LOAD_WORD, wordAt], [MODULO, workers.length], ...choices, [RETURN, workers[0]]];
}

function workersWhere(
  states: WorkerTable['states'],
  holds: (state: WorkerState | null) => boolean,
): number[] {
  return states.flatMap((state, worker) => (holds(state) ? [worker] : []));
}

/** With nobody accepting, clients wait in the socket of a worker to come, or are refused by one that is going. */
function workersForNewClients(states: WorkerTable['states']): number[] {
  const choices = [['accepting'], ['starting'], ['leaving', 'draining'], ['empty']].map((wanted) =>
    workersWhere(states, (state) => wanted.includes(state!)),
  );
  return choices.find((workers) => workers.length > 0) ?? [0];
}

/**
 * Sends a packet to the worker that its connection ID names. The rest are spread by the ID's first bytes, so the
 * datagrams of one ClientHello stay together, and a dead worker's clients reach someone who resets them.
 */
export function udpProgram({ states, masked }: WorkerTable, key: number[]): Instruction[] {
  /** Goes on to what follows if the ID names none of `workers`. */
  const named = (idAt: number, workers: number[]): Instruction[] => {
    const choices = (masks: boolean): Instruction[] =>
      workers
        .filter((worker) => masked.includes(worker) === masks)
        .flatMap((worker) => returnIf(worker, worker));
    const ifMasked = masked.length > 0 ? [...loadUnmasked(idAt, key), ...choices(true)] : [];
    return [[LOAD_BYTE, idAt + WORKER_AT], ...choices(false), ...ifMasked];
  };
  const living = workersWhere(states, isLiving);
  const takingInitials = living.filter((worker) => states[worker] !== 'draining');
  const forNew = workersForNewClients(states);
  const longPacket: Instruction[] = [
    [LOAD_X_CONSTANT, 0],
    [LOAD_WORD, VERSION_AT],
    ...when(IF_EQUAL, VERSION_2, [[LOAD_X_CONSTANT, VERSION_2_TYPE_BIT]]),
    [LOAD_BYTE, 0],
    [AND, TYPE_BITS],
    [XOR_X, 0],
    ...when(IF_EQUAL, LongType.HANDSHAKE << 4, [
      [LOAD_BYTE, LONG_ID_LENGTH_AT],
      ...when(IF_EQUAL, LOCAL_ID_LENGTH, named(LONG_ID_AT, living)),
    ]),
    [LOAD_BYTE, LONG_ID_LENGTH_AT],
    ...when(IF_EQUAL, LOCAL_ID_LENGTH, named(LONG_ID_AT, takingInitials)),
    ...spread(LONG_ID_AT, forNew),
  ];
  return [
    [LOAD_LENGTH, 0],
    ...when(IF_AT_LEAST, LONG_ID_AT + LOCAL_ID_LENGTH, [
      [LOAD_BYTE, 0],
      ...when(IF_ANY_BIT, LONG_FORM, longPacket),
      ...named(SHORT_ID_AT, living),
    ]),
    ...spread(RANDOM, forNew),
  ];
}

/** TCP asks only about a connection's first packet. */
export function tcpProgram(states: WorkerTable['states']): Instruction[] {
  return spread(RANDOM, workersForNewClients(states));
}

/** Replaces the program of the whole group that `fd` is in, between one packet and the next. */
export function attachProgram(fd: number, program: readonly Instruction[]): void {
  // A sock_fprog, and then the instructions that it points at.
  const header = 16;
  const struct = Buffer.alloc(header + 8 * program.length);
  struct.writeUInt16LE(program.length);
  struct.writeBigUInt64LE(BigInt(addressOf(struct) + header), 8);
  program.forEach(([code, value, ifTrue = 0, ifFalse = 0], index) => {
    struct.set([code, 0, ifTrue, ifFalse], header + 8 * index);
    struct.writeInt32LE(value, header + 8 * index + 4);
  });
  check(
    libc().setsockopt(fd, SOL_SOCKET, SO_ATTACH_REUSEPORT_CBPF, struct, header),
    'attach the filter that steers packets to workers',
  );
}
