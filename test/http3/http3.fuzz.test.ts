import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ControlStreamReader } from '../../src/http3/session/control-stream.ts';
import { BadMessage, H3Code, Violation } from '../../src/http3/errors.ts';
import { parseRequest } from '../../src/http3/wire/fields.ts';
import { FrameReader } from '../../src/http3/wire/frames.ts';
import { fetchHandler, generatedFiles } from '../../src/http/index.ts';
import { QpackDecoder } from '../../src/http3/qpack/decoder.ts';
import { decoderStreamChecker } from '../../src/http3/qpack/encoder.ts';
import { FUZZ_SCALE } from '../support/seed.ts';
import {
  bytes,
  CONTROL,
  DATA,
  DECODER,
  echo,
  ENCODER,
  frame,
  GET,
  GOAWAY,
  grease,
  headers,
  headersNeedingEntry,
  insertion,
  OK,
  POST,
  rawClient,
  rawServer,
  section,
  SETTINGS,
} from './peer.ts';

const runs = (count) => ({ numRuns: count * FUZZ_SCALE });

/** Small values make lengths and types that lead somewhere. */
const byte = fc.oneof(fc.nat(3), fc.nat(0x21), fc.nat(255));
const noise = fc.array(byte, { maxLength: 24, size: 'max' }).map((array) => Buffer.from(array));
const edits = fc.array(fc.tuple(fc.nat(), byte), { minLength: 1, maxLength: 2 });
const mutated = (valid) =>
  fc.tuple(valid, edits).map(([original, changes]) => {
    const mutant = Buffer.from(original);
    for (const [at, value] of changes) mutant[at % mutant.length] = value;
    return mutant;
  });
/** Mostly valid, so that what follows is reached too. */
const piece = (...valid) => {
  const one = fc.constantFrom(...valid);
  return fc.oneof({ arbitrary: one, weight: 10 }, { arbitrary: mutated(one), weight: 2 }, noise);
};
const joined = (arbitrary) => fc.array(arbitrary, { maxLength: 5 }).map((pieces) => bytes(...pieces));

const unknownFrame = frame(grease(), 'x');
const controlPiece = piece(frame(GOAWAY, 40), frame(GOAWAY, 2n ** 62n - 4n), frame(0x21), unknownFrame);
const settings = piece(frame(SETTINGS), frame(SETTINGS, 1, 4096, 6, 9000, grease(), 1));
const instruction = piece(
  insertion('a', 'b'),
  insertion('cookie', 'long '.repeat(40)),
  [0xc1, 1, 0x2f],
  [0x80, 0],
  [0],
);
const fieldSection = piece(
  section(POST),
  section([...OK, 'x-y', '\xff']),
  [2, 0, 0x80, 0x40, 1, 0x61],
  [3, 0x81, 0x10, 0x01, 0],
);
const bodyPiece = piece(frame(DATA, 'body'), frame(DATA, Buffer.alloc(3000)), frame(DATA), unknownFrame);
const trailers = piece(headers('a', 'b'), headersNeedingEntry([]), []);
const cuts = fc.array(fc.integer({ min: 1, max: 9 }), { minLength: 1 });

/** Lends each piece amid other bytes, and spoils it afterwards, as the socket does. */
function feed(data, sizes, read) {
  for (let at = 0, turn = 0; at < data.length; turn++) {
    const part = data.subarray(at, (at += sizes[turn % sizes.length]));
    const lent = bytes([turn, 0xff], part, [0xff, turn, 1]);
    read(lent, 2, 2 + part.length);
    lent.fill(0xaa);
  }
}

/** Anything but the parsers' own errors is a fault of ours. */
function verdict(parse) {
  try {
    return parse();
  } catch (error) {
    if (error instanceof Violation || error instanceof BadMessage) return error.errorCode;
    throw error;
  }
}

function expectSameHoweverCut(input, parse) {
  fc.assert(
    fc.property(input, cuts, (data, sizes) => {
      expect(verdict(() => parse(data, sizes))).toEqual(verdict(() => parse(data, [Infinity])));
    }),
    runs(1000),
  );
}

describe('however arbitrary bytes are cut', () => {
  it('the frame reader finds the same frames', () => {
    expectSameHoweverCut(
      joined(piece(headers(GET), frame(DATA, 'body'), frame(SETTINGS), unknownFrame)),
      (data, sizes) => {
        const seen = [];
        const take = (lent, start, end) => seen.push(...lent.subarray(start, end));
        const reader = new FrameReader({
          checkFrame: (...header) => seen.push(header),
          handleData: take,
          handleFrame: (_, ...payload) => take(...payload),
        });
        feed(data, sizes, (lent, at, end) => {
          while (at < end) at = reader.step(lent, at, end);
        });
        return [seen, reader.insideFrame];
      },
    );
  });

  it.each([true, false])('a control stream means the same (from a client: %s)', (fromClient) => {
    const stream = fc.tuple(settings, joined(controlPiece)).map((parts) => bytes(...parts));
    expectSameHoweverCut(stream, (data, sizes) => {
      const goaways = [];
      const reader = new ControlStreamReader(fromClient, (id) => goaways.push(id));
      feed(data, sizes, (...lent) => reader.read(...lent));
      return [goaways, reader.maxSectionSize];
    });
  });

  it('a decoder stream gets the same verdict', () => {
    expectSameHoweverCut(joined(piece([0x40], [0x7f, 0x81, 0x01])), (data, sizes) =>
      feed(data, sizes, decoderStreamChecker()),
    );
  });

  it('an encoder stream builds the same table, and a section decodes alike before and after it', () => {
    const decode = (instructions, encoded, sizes, sectionFirst) => {
      let lines;
      const decoder = new QpackDecoder(
        { maxTableCapacity: 4096, maxBlockedStreams: 1, maxSectionSize: 500 },
        { sendInstruction() {}, unblocked: () => (lines = verdict(() => decoder.decodeUnblocked(0))) },
      );
      const read = () =>
        feed(encoded, [Infinity], (...lent) => (lines = verdict(() => decoder.decode(0, ...lent))));
      if (sectionFirst) read();
      feed(instructions, sizes, (...lent) => decoder.handleInstructions(...lent));
      if (!sectionFirst) read();
      return lines;
    };
    fc.assert(
      fc.property(
        joined(instruction),
        fieldSection.map(Buffer.from),
        cuts,
        (instructions, encoded, sizes) => {
          const whole = verdict(() => decode(instructions, encoded, [Infinity], false));
          expect(verdict(() => decode(instructions, encoded, sizes, false))).toEqual(whole);
          const early = verdict(() => decode(instructions, encoded, sizes, true));
          // Other outcomes can differ, since later instructions evict entries and move the count's window.
          if (Array.isArray(whole) && Array.isArray(early)) expect(early).toEqual(whole);
        },
      ),
      runs(2000),
    );
  });
});

it('a request that passes validation has no control character, and cannot make a fetch handler fault', async () => {
  const text = (valid) =>
    piece(...valid.map((each) => Buffer.from(each))).map((data) => data.toString('latin1'));
  const lines = fc.tuple(
    text(['GET', 'POST', 'TRACE', 'OPTIONS']),
    text(['localhost', '[::1]:443', 'a%41:99999']),
    text(['/', '//a/../%zz?b#c', '*']),
    text(['cookie', 'set-cookie', 'host', 'x']),
    text(['a=b', ' \tlocalhost ']),
  );
  const handle = fetchHandler(() => new Response(null));
  await fc.assert(
    fc.asyncProperty(lines, async ([method, authority, path, name, value]) => {
      const request = verdict(() =>
        parseRequest([
          ':method',
          method,
          ':scheme',
          'https',
          ':authority',
          authority,
          ':path',
          path,
          name,
          value,
        ]),
      );
      if (typeof request === 'number') return;
      expect([method, authority, path, name, value].join('')).toMatch(/^[\t -~\x80-\xff]*$/);
      let status;
      await handle({
        ...request,
        respond: (given) => (status = given),
        write() {},
        end() {},
        stopReading() {},
      });
      expect([200, 400, 501]).toContain(status);
    }),
    runs(1000),
  );
});

describe('behind the encryption', () => {
  const message = (...heads) =>
    fc.record({
      data: fc.tuple(piece(...heads), joined(bodyPiece), trailers).map((parts) => bytes(...parts)),
      ending: fc.constantFrom('end', 'end', 'end', 'reset', 'stopSending', 'nothing'),
      paused: fc.boolean(),
    });
  const unidirectional = fc
    .shuffledSubarray([CONTROL, ENCODER, DECODER, 0x21])
    .chain((types) =>
      fc.tuple(
        ...types.map((type) =>
          fc
            .tuple(
              ...({ [CONTROL]: [settings, controlPiece], [ENCODER]: [joined(instruction)] }[type] ?? [
                piece([0x40]),
              ]),
            )
            .map((parts) => bytes(type, ...parts)),
        ),
      ),
    );
  const play = (peer, raw, { data, ending }) => {
    if (ending === 'end') return void raw.end(data);
    raw.send(data).quic[ending]?.(H3Code.H3_REQUEST_CANCELLED);
    peer.settle();
  };
  /** A TypeError would close the connection too, but as our fault and with a transport code. */
  const finish = (peer, openings) => {
    for (const opening of openings) if (!peer.connection.closed) peer.unidirectional(opening);
    if (peer.connection.closed) expect(Object.keys(H3Code)).toContain(peer.closedWith);
    else peer.connection.close(H3Code.H3_NO_ERROR);
    peer.settle();
    expect([undefined, 'ERR_HTTP3_PROTOCOL']).toContain(
      peer.sessionError && (peer.sessionError.code ?? peer.sessionError),
    );
  };

  it('no client makes a handler fault, and every request is closed exactly once', () => {
    const files = generatedFiles();
    const heads = [
      headers(POST),
      headersNeedingEntry(POST),
      headers(GET.with(7, '/file-9K'), 'range', 'bytes=5-900'),
    ];
    fc.assert(
      fc.property(fc.array(message(...heads), { maxLength: 4 }), unidirectional, (requests, openings) => {
        const closes = [];
        const peer = rawClient({
          onRequest(stream) {
            const index = closes.push(0) - 1;
            stream.onClose = () => closes[index]++;
            if (requests[index].paused) stream.pause();
            return stream.method === 'GET' ? files(stream) : echo(stream);
          },
        });
        for (const request of requests) if (!peer.connection.closed) play(peer, peer.open(), request);
        finish(peer, openings);
        expect(closes).toEqual(peer.handled.map(() => 1));
        // A client may set a limit that no response fits.
        expect(peer.faults.filter(({ code }) => code !== 'ERR_HTTP3_HEADERS_TOO_LARGE')).toEqual([]);
      }),
      runs(150),
    );
  });

  it('no server leaves a request hanging: it ends whole, or fails with a code', () => {
    const heads = [
      headers(OK),
      headersNeedingEntry(OK),
      headers(OK, 'content-length', '4'),
      bytes(headers(':status', '103'), headers(OK)),
    ];
    fc.assert(
      fc.property(fc.array(message(...heads), { maxLength: 4 }), unidirectional, (responses, openings) => {
        const peer = rawServer();
        const asked = responses.map(() => peer.ask());
        for (const [index, { stream, raw }] of asked.entries()) {
          if (responses[index].paused) stream.pause();
          play(peer, raw, responses[index]);
        }
        finish(peer, openings);
        for (const { stream, seen } of asked) {
          stream.resume();
          expect(seen.closed).toBe(true);
          if (seen.error) expect(seen.error.code).toMatch(/^ERR_HTTP3_/);
          else expect(seen.ended).toBe(true);
          if (seen.ended && seen.status === 200)
            expect(seen.body.length).toBe(Number(seen.headers['content-length'] ?? seen.body.length));
        }
      }),
      runs(150),
    );
  });
});
