/** Classic BPF programs that pick the socket of a SO_REUSEPORT group. They need no privileges. */
import { addressOf } from '../../../shim/ffi.ts';
import { check, libc } from '../../../shim/libc.ts';
import { WORKER_AT } from '../../quic/endpoint/ids.ts';
import { LOCAL_ID_LENGTH, LONG_FORM, LongType } from '../../quic/wire/header.ts';
import { SOL_SOCKET } from '../../socket/kernel/constants.ts';
import { isLiving, type SeatState, type SeatStates } from '../protocol.ts';

const SO_ATTACH_REUSEPORT_CBPF = 51;

const LOAD_WORD = 0x20;
const LOAD_BYTE = 0x30;
const LOAD_LENGTH = 0x80;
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
const LONG_ID_LENGTH_AT = 5;
const LONG_ID_AT = 6;
const SHORT_ID_AT = 1;

/** The two offsets are how many instructions a test skips. */
export type Instruction = readonly [code: number, value: number, ifTrue?: number, ifFalse?: number];

/** A test's own jumps are too short for a block of any length. */
function when(test: number, value: number, block: Instruction[]): Instruction[] {
  return [[test, value, 1, 0], [JUMP, block.length], ...block];
}

function returnIf(value: number, seat: number): Instruction[] {
  return [
    [IF_EQUAL, value, 0, 1],
    [RETURN, seat],
  ];
}

/** Goes on to what follows if the byte names none of `seats`. */
function named(at: number, seats: number[]): Instruction[] {
  return [[LOAD_BYTE, at], ...seats.flatMap((seat) => returnIf(seat, seat))];
}

function spread(wordAt: number, seats: number[]): Instruction[] {
  const choices = seats.slice(1).flatMap((seat, index) => returnIf(index + 1, seat));
  return [[LOAD_WORD, wordAt], [MODULO, seats.length], ...choices, [RETURN, seats[0]]];
}

function seatsWhere(states: SeatStates, holds: (state: SeatState | null) => boolean): number[] {
  return states.flatMap((state, seat) => (holds(state) ? [seat] : []));
}

/** With nobody accepting, clients wait in the socket of a worker to come, or are refused by one that is going. */
function seatsForNewClients(states: SeatStates): number[] {
  const choices = [['accepting'], ['starting'], ['leaving', 'draining'], ['empty']].map((wanted) =>
    seatsWhere(states, (state) => wanted.includes(state!)),
  );
  return choices.find((seats) => seats.length > 0) ?? [0];
}

/**
 * Sends a packet to the seat that its connection ID names. The rest are spread by the ID's first bytes, so the
 * datagrams of one ClientHello stay together, and a dead worker's clients reach someone who resets them.
 */
export function udpProgram(states: SeatStates): Instruction[] {
  const living = seatsWhere(states, isLiving);
  const takingInitials = living.filter((seat) => states[seat] !== 'draining');
  const forNew = seatsForNewClients(states);
  const longPacket: Instruction[] = [
    [LOAD_BYTE, LONG_ID_LENGTH_AT],
    ...when(IF_EQUAL, LOCAL_ID_LENGTH, [
      ...named(LONG_ID_AT + WORKER_AT, takingInitials),
      [LOAD_BYTE, 0],
      [AND, TYPE_BITS],
      ...when(IF_EQUAL, LongType.HANDSHAKE << 4, named(LONG_ID_AT + WORKER_AT, living)),
    ]),
    ...spread(LONG_ID_AT, forNew),
  ];
  return [
    [LOAD_LENGTH, 0],
    ...when(IF_AT_LEAST, LONG_ID_AT + LOCAL_ID_LENGTH, [
      [LOAD_BYTE, 0],
      ...when(IF_ANY_BIT, LONG_FORM, longPacket),
      ...named(SHORT_ID_AT + WORKER_AT, living),
    ]),
    ...spread(RANDOM, forNew),
  ];
}

/** TCP asks only about a connection's first packet. */
export function tcpProgram(states: SeatStates): Instruction[] {
  return spread(RANDOM, seatsForNewClients(states));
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
