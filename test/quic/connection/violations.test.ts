import { describe, expect, it } from 'vitest';
import { TransportCode } from '../../../src/quic/errors.ts';
import * as limits from '../../../src/quic/wire/limits.ts';
import * as Frame from '../../../src/quic/wire/frames.ts';
import { simulatedPair } from '../../support/simulation.ts';
import { cryptoFrame, recorder } from '../packets.ts';
import { answerWith, frame, request, sendRaw, watchClose } from '../traffic.ts';

const data = (id, offset, length, fin = 0) => [
  ...frame(0x0e | fin, id, offset, length),
  ...new Uint8Array(length),
];
const newId = (sequence, retirePriorTo, fill = sequence, length = 8) => [
  ...frame(Frame.NEW_CONNECTION_ID, sequence, retirePriorTo),
  length,
  ...new Uint8Array(length + 16).fill(fill),
];
const LARGEST_VARINT = new Array(8).fill(0xff);
const SETTINGS = { maxStreams: 10, maxUnidirectionalStreams: 2, streamWindow: 1000, connectionWindow: 1500 };

function settled(server) {
  const pair = simulatedPair({ server });
  pair.simulation.runFor(200);
  return { ...pair, end: watchClose(pair.client) };
}

describe('a peer that breaks a rule is closed within a round trip', () => {
  it.each([
    ['FLOW_CONTROL_ERROR', "data past a stream's window", data(0, 1000, 1)],
    ['FLOW_CONTROL_ERROR', "data past the connection's window", [...data(0, 999, 1), ...data(4, 500, 1)]],
    ['FLOW_CONTROL_ERROR', 'data at the largest offset', [0x0e, 0, ...LARGEST_VARINT, 1, 0]],
    ['FLOW_CONTROL_ERROR', 'a reset past the window', frame(Frame.RESET_STREAM, 0, 0, 1001)],
    ['STREAM_LIMIT_ERROR', 'one bidirectional stream too many', data(40, 0, 1)],
    ['STREAM_LIMIT_ERROR', 'one unidirectional stream too many', data(10, 0, 1)],
    ['STREAM_LIMIT_ERROR', 'a huge stream ID', frame(Frame.STOP_SENDING, 2 ** 52, 0)],
    ['STREAM_STATE_ERROR', 'data on a stream that we have not opened', data(1, 0, 1)],
    ['STREAM_STATE_ERROR', 'data on our unidirectional stream', data(3, 0, 1)],
    ['STREAM_STATE_ERROR', 'credit for its own unidirectional stream', frame(Frame.MAX_STREAM_DATA, 2, 9)],
    ['STREAM_STATE_ERROR', 'stopping its own unidirectional stream', frame(Frame.STOP_SENDING, 2, 0)],
    ['FINAL_SIZE_ERROR', 'data after the end', [...data(0, 5, 1, 1), ...data(0, 6, 1)]],
    ['FINAL_SIZE_ERROR', 'an end before data', [...data(0, 5, 1), ...data(0, 0, 1, 1)]],
    [
      'FINAL_SIZE_ERROR',
      'a reset with another size',
      [...data(0, 5, 1, 1), ...frame(Frame.RESET_STREAM, 0, 0, 5)],
    ],
    ['FRAME_ENCODING_ERROR', 'an unknown frame', [0x21]],
    ['FRAME_ENCODING_ERROR', 'a frame that is cut short', [0x0a, 0, 0x7f, 0xff]],
    ['FRAME_ENCODING_ERROR', 'an ACK range below zero', frame(Frame.ACK, 1, 0, 0, 2)],
    ['FRAME_ENCODING_ERROR', 'a stream limit above 2^60', [Frame.MAX_STREAMS_BIDI, ...LARGEST_VARINT]],
    ['FRAME_ENCODING_ERROR', 'an empty connection ID', newId(4, 0, 0, 0)],
    ['FRAME_ENCODING_ERROR', 'an ID that retires itself', newId(4, 5)],
    ['PROTOCOL_VIOLATION', 'an ACK of a packet never sent', frame(Frame.ACK, 1000, 0, 0, 0)],
    ['PROTOCOL_VIOLATION', 'HANDSHAKE_DONE from a client', [Frame.HANDSHAKE_DONE]],
    ['PROTOCOL_VIOLATION', 'NEW_TOKEN from a client', [Frame.NEW_TOKEN, 1, 0]],
    ['PROTOCOL_VIOLATION', 'retiring an ID that was never issued', frame(Frame.RETIRE_CONNECTION_ID, 9)],
    ['PROTOCOL_VIOLATION', 'retiring the ID of that very packet', frame(Frame.RETIRE_CONNECTION_ID, 0)],
    ['PROTOCOL_VIOLATION', 'one sequence number for two IDs', newId(1, 0)],
    ['CONNECTION_ID_LIMIT_ERROR', 'one connection ID too many', newId(limits.ACTIVE_CONNECTION_IDS, 0)],
    ['CRYPTO_BUFFER_EXCEEDED', 'handshake data far ahead', cryptoFrame(limits.MAX_CRYPTO_BUFFER, [0])],
  ])('%s for %s', (name, _, payload) => {
    const { simulation, client, end } = settled(SETTINGS);
    sendRaw(client, payload);
    simulation.runFor(10.1);
    expect(end.error).toMatchObject({ errorCode: TransportCode[name], remote: true });
  });

  it('PROTOCOL_VIOLATION for a TLS message that QUIC forbids', () => {
    const { simulation, client, server, end } = settled();
    const serverEnd = watchClose(server);
    server.handshake.send(2, Uint8Array.of(13, 0, 0, 3, 0, 0, 0));
    sendRaw(client, [Frame.PING]);
    simulation.runFor(50);
    const detail = 'PROTOCOL_VIOLATION: a CertificateRequest came after the handshake';
    const error = {
      name: 'QuicError',
      code: 'ERR_QUIC_TRANSPORT',
      errorCode: TransportCode.PROTOCOL_VIOLATION,
    };
    expect(end.error).toMatchObject({ ...error, message: detail, remote: false });
    expect(serverEnd.error).toMatchObject({
      ...error,
      message: expect.stringContaining(detail),
      remote: true,
    });
  });

  it('but not one that goes exactly to each limit', () => {
    const { simulation, client, server } = settled(SETTINGS);
    const payload = [
      data(36, 999, 1),
      data(6, 499, 1),
      newId(4, 1),
      cryptoFrame(limits.MAX_CRYPTO_BUFFER - 1, [0]),
    ];
    sendRaw(client, payload.flat());
    simulation.runFor(6);
    expect([server.streams.window.received, server.closed]).toEqual([1500, false]);
  });

  it('for retiring connection IDs faster than that is acknowledged', () => {
    const { simulation, client, server } = settled();
    // The close goes to one of these made-up IDs, so only the server sees it.
    const end = watchClose(server);
    sendRaw(
      client,
      Array.from({ length: limits.MAX_RETIRING_CONNECTION_IDS }, (_, at) => newId(4 + at, 4 + at)).flat(),
    );
    simulation.runFor(6);
    expect(end.error.errorCode).toBe(TransportCode.CONNECTION_ID_LIMIT_ERROR);
  });

  it('with a TLS alert for a KeyUpdate message', () => {
    const { simulation, client, end } = settled();
    sendRaw(client, cryptoFrame(0, [24, 0, 0, 1, 0]));
    simulation.runFor(10.1);
    expect(end.error.errorCode).toBe(0x10a);
  });

  it('for acknowledging a number that was left out, as a peer that guesses does', () => {
    const { simulation, client, server, end } = settled({ onConnection: answerWith(Infinity) });
    request(client);
    simulation.runUntil(() => server.spaces[2].sent.skippedNumber >= 0);
    const largest = server.spaces[2].sent.next - 1;
    sendRaw(client, frame(Frame.ACK, largest, 0, 0, largest));
    simulation.runFor(10.1);
    expect(end.error.message).toMatch(/PROTOCOL_VIOLATION.*never sent/);
  });

  it('for cutting a stream into too many pieces', () => {
    const { simulation, client, end } = settled();
    const sendPieces = (from, count) => {
      sendRaw(client, Array.from({ length: count }, (_, at) => data(0, 1 + 2 * (from + at), 1)).flat());
      simulation.runFor(11);
    };
    for (let from = 0; from < limits.MAX_REASSEMBLY_RANGES; from += 128) sendPieces(from, 128);
    expect(end.closed).toBe(false);
    sendPieces(limits.MAX_REASSEMBLY_RANGES, 1);
    expect(end.error.message).toMatch(/more than 8192 pieces/);
  });
});

describe('what a peer can make us hold stays bounded', () => {
  it('for ACK ranges, when every other packet is missing', () => {
    const { trace, frames } = recorder();
    const { simulation, client } = settled({ trace });
    simulation.down.loss = 1;
    for (let count = 0; count < 300; count++) {
      client.spaces[2].sent.push({ flags: 0 }, 0, simulation.now);
      client.recovery.congestion.window = 1e6;
      sendRaw(client, [Frame.PING]);
      simulation.runFor(1);
    }
    expect(Math.max(...frames('sent', 'Ack').map(({ args }) => args[0].length))).toBe(limits.MAX_ACK_RANGES);
  });

  it('for path responses, under a flood of challenges', () => {
    const { trace, frames } = recorder();
    const { simulation, client } = settled({ trace });
    sendRaw(
      client,
      Array.from({ length: 100 }, (_, at) => [Frame.PATH_CHALLENGE, ...new Array(8).fill(at)]).flat(),
    );
    simulation.runFor(100);
    expect(frames('sent', 'PathResponse').map(({ args }) => args[0][0])).toEqual([96, 97, 98, 99]);
  });

  it('for control frames, when the peer provokes them and acknowledges none', () => {
    const { simulation, client, server } = settled({ onConnection: answerWith(10), maxStreams: 10 });
    simulation.serverSocket.isFull = true;
    for (let round = 0; round < 50; round++) {
      client.recovery.congestion.window = 1e6;
      const provocations = (id) => [
        frame(Frame.STOP_SENDING, id, 1),
        frame(Frame.STREAM_DATA_BLOCKED, id, 1),
      ];
      sendRaw(client, Array.from({ length: 10 }, (_, at) => provocations(4 * at)).flat(2));
      simulation.runFor(1);
    }
    expect(server.control.waiting.size).toBe(10);
  });

  it('for packets that arrive before their keys', () => {
    const { simulation } = settled();
    simulation.down.loss = 1;
    const attempt = simulation.dial();
    simulation.runFor(1);
    const bytes = Buffer.concat([Buffer.from([0x40, ...attempt.connection.localIds.first.id])], 100);
    for (let count = 0; count < 100; count++) {
      simulation.inject({ bytes, from: attempt.connection.remote, to: attempt.socket.local });
    }
    simulation.runFor(1);
    expect(attempt.connection.stats().drops.noKeys).toBe(100 - limits.MAX_PACKETS_WITHOUT_KEYS);
  });
});
