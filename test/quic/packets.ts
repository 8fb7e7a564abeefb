/** Makes and reads packets for tests. Initial protection is written out again here, on node:crypto alone. */
import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto';
import { parseFrames } from '../../src/quic/wire/frame-parser.ts';
import { parseLongHeader } from '../../src/quic/wire/header.ts';
import { SERVER_ADDRESS } from '../support/simulation.ts';
import { frame } from './traffic.ts';

export const hex = (text) => Uint8Array.from(Buffer.from(text, 'hex'));
export const STRANGER = { address: '192.0.2.9', port: 9999, family: 'IPv4' };
const VERSIONS = {
  1: { salt: hex('38762cf7f55934b34d179ae6a4c80cadccbb7f0a'), label: 'quic', initialByte: 0xc3 },
  0x6b3343cf: { salt: hex('0dede3def700a6db819381be6e269dcbf9bd2ed9'), label: 'quicv2', initialByte: 0xd3 },
};

const hmac = (key, data) => createHmac('sha256', key).update(data).digest();
const expand = (secret, label, length) =>
  hmac(secret, Buffer.from([0, length, label.length + 6, ...Buffer.from(`tls13 ${label}`), 0, 1])).subarray(
    0,
    length,
  );

function initialKeys(firstId, sender, version) {
  const { salt, label } = VERSIONS[version];
  const secret = expand(hmac(salt, firstId), `${sender} in`, 32);
  return {
    key: expand(secret, `${label} key`, 16),
    nonce: (number) =>
      expand(secret, `${label} iv`, 12).map((byte, at) =>
        at < 8 ? byte : byte ^ (number >>> (8 * (11 - at))),
      ),
    mask: (sample) => createCipheriv('aes-128-ecb', expand(secret, `${label} hp`, 16), null).update(sample),
  };
}

/** An Initial packet of `size` bytes. Its keys come from `firstId`. */
export function sealInitial({
  destinationId,
  firstId = destinationId,
  sourceId = [],
  token = [],
  payload,
  number = 0,
  size = 1200,
  sender = 'client',
  version = 1,
  firstByte = VERSIONS[version].initialByte,
}) {
  const ids = [destinationId.length, ...destinationId, sourceId.length, ...sourceId];
  const prefix = [
    firstByte,
    ...hex(version.toString(16).padStart(8, '0')),
    ...ids,
    ...frame(0, token.length).slice(1),
    ...token,
  ];
  const length = size - prefix.length - 2;
  const header = Buffer.from([...prefix, 0x40 | (length >> 8), length, 0, 0, number >> 8, number]);
  const { key, nonce, mask } = initialKeys(firstId, sender, version);
  const cipher = createCipheriv('aes-128-gcm', key, nonce(number)).setAAD(header);
  const padded = Buffer.concat([Buffer.from(payload)], length - 4 - 16);
  const packet = Buffer.concat([header, cipher.update(padded), cipher.final(), cipher.getAuthTag()]);
  const bits = mask(packet.subarray(header.length, header.length + 16));
  packet[0] ^= bits[0] & 0x0f;
  for (let index = 0; index < 4; index++) packet[header.length - 4 + index] ^= bits[1 + index];
  return packet;
}

/** The header and frames of the Initial packet that starts a datagram. */
export function openInitial(datagram, firstId, sender) {
  const bytes = Buffer.from(datagram);
  const header = parseLongHeader(bytes, 0, bytes.length);
  const { numberAt, end } = header;
  const { key, nonce, mask } = initialKeys(firstId, sender, header.version);
  const bits = mask(bytes.subarray(numberAt + 4, numberAt + 20));
  const numberLength = ((bytes[0] ^= bits[0] & 0x0f) & 3) + 1;
  for (let index = 0; index < numberLength; index++) bytes[numberAt + index] ^= bits[1 + index];
  const decipher = createDecipheriv('aes-128-gcm', key, nonce(bytes.readUIntBE(numberAt, numberLength)));
  decipher.setAAD(bytes.subarray(0, numberAt + numberLength)).setAuthTag(bytes.subarray(end - 16, end));
  const payload = Buffer.concat([
    decipher.update(bytes.subarray(numberAt + numberLength, end - 16)),
    decipher.final(),
  ]);
  return { ...header, frames: framesOf(payload) };
}

export const isInitial = (bytes) => (bytes[0] & 0xf0) === 0xc0 && bytes[4] === 1;
export const isRetry = (bytes) => (bytes[0] & 0xf0) === 0xf0 && bytes[4] === 1;

/** Each frame as `{ type, args }`, where `type` is its handler's name without "on". */
export function framesOf(payload, isOneRtt = true) {
  const frames = [];
  const record =
    (name) =>
    (...args) => {
      if (name === 'onAck')
        args = [
          [...args[0].smallest.subarray(0, args[0].count)].map((low, at) => [low, args[0].largest[at]]),
        ];
      if (name === 'onCrypto') args = [args[0], Uint8Array.from(payload.subarray(args[2], args[3]))];
      if (name === 'onStream')
        args = [args[0], args[1], Uint8Array.from(payload.subarray(args[3], args[4])), args[5]];
      frames.push({ type: name.slice(2), args });
    };
  const handler = new Proxy({}, { get: (_, name) => (name === 'isStopped' ? () => false : record(name)) });
  parseFrames(payload, 0, payload.length, isOneRtt ? '1-RTT' : 'handshake', handler);
  return frames;
}

export const cryptoFrame = (offset, data) => [...frame(0x06, offset, data.length), ...data];

/** The handshake bytes in some frames, put in order. */
export function cryptoBytes(frames) {
  const bytes = [];
  for (const { type, args } of frames)
    if (type === 'Crypto') args[1].forEach((byte, at) => (bytes[args[0] + at] = byte));
  return Uint8Array.from(bytes);
}

/** Sends datagrams to the server from an address with no client behind it, and returns the replies. */
export function exchangeAsStranger(simulation, datagrams, from = STRANGER) {
  const replies = [];
  simulation.down.tap = ({ bytes, to }) => void (to.port === from.port && replies.push(bytes));
  for (const bytes of datagrams) {
    simulation.inject({ bytes, from, to: SERVER_ADDRESS });
    simulation.runFor(0.01);
  }
  simulation.down.tap = undefined;
  return replies;
}

/** A `trace` option, and the packets that it has seen. */
export function recorder() {
  const packets = [];
  const ignore = () => {};
  const tracer = {
    packet: (direction, level, number, _size, payload, now) =>
      packets.push({ direction, level, number, now, payload: payload.slice() }),
    packetLost: ignore,
    metrics: ignore,
    lossTimer: ignore,
    lossTimerEnded: ignore,
    beforeSending: ignore,
    afterReceiving: ignore,
    parameters: ignore,
    closed: ignore,
  };
  const frames = (direction, type) =>
    packets
      .filter((packet) => packet.direction === direction)
      .flatMap(({ payload }) => framesOf(payload))
      .filter((each) => each.type === type);
  return { trace: () => tracer, packets, frames };
}
