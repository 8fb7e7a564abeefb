import { describe, expect, it } from 'vitest';
import { toHex } from '../../src/common/bytes.ts';
import {
  aeadLimits,
  headerCipherFor,
  initialSecrets,
  advanceSecret,
  payloadCipherFor,
  retryIntegrityTag,
  VERSION_1,
  VERSION_2,
} from '../../src/crypto/keys.ts';
import { availableProviders, selectProvider } from '../../src/crypto/providers.ts';
import rfc9001 from './rfc9001.json';
import rfc9369 from './rfc9369.json';

const hex = (text) => Uint8Array.from(Buffer.from(text, 'hex'));
const destinationId = hex('8394c8f03e515708');
const chachaSecret = hex('9ac312a7f877468ebe69422748ad00a15443f18203a07d6060f688f30f21632b');

const VERSIONS = [
  {
    ...rfc9001,
    name: 'RFC 9001',
    version: VERSION_1,
    clientSecret: 'c00cf151ca5be075ed0ebfb5c80323c42d6b7db67881289af4008f1f6c357aea',
    serverSecret: '3c199828fd139efd216c155ad844cc81fb82fa8d7446fa7d78be803acdda951b',
    nextSecret: '1223504755036d556342ee9361d253421a826c9ecdf3c7148684b36b714881f9',
    clientHeader: 'c300000001088394c8f03e5157080000449e00000002',
    serverHeader: 'c1000000010008f067a5502a4262b50040750001',
    chachaPacket: '4cfe4189655e5cd55c41f69080575d7999c25a5bfb',
  },
  {
    // The payloads are the same.
    ...rfc9001,
    ...rfc9369,
    name: 'RFC 9369',
    version: VERSION_2,
    clientSecret: '14ec9d6eb9fd7af83bf5a668bc17a7e283766aade7ecd0891f70f9ff7f4bf47b',
    serverSecret: '0263db1782731bf4588e7e4d93b7463907cb8cd8200b5da55a8bd488eafc37c1',
    nextSecret: 'c69374c49e3d2a9466fa689e49d476db5d0dfbc87d32ceeaa6343fd0ae4c7d88',
    clientHeader: 'd36b3343cf088394c8f03e5157080000449e00000002',
    serverHeader: 'd16b3343cf0008f067a5502a4262b50040750001',
    chachaPacket: '5558b1c60ae7b6b932bc27d786f4bc2bb20f2162ba',
  },
];

const packetsOf = (rfc) => [
  {
    name: "the client's Initial",
    suite: 'TLS_AES_128_GCM_SHA256',
    secret: hex(rfc.clientSecret),
    number: 2,
    header: rfc.clientHeader,
    payload: rfc.clientPayload.padEnd(2 * 1162, '0'),
    sealed: rfc.clientPacket,
  },
  {
    name: "the server's Initial",
    suite: 'TLS_AES_128_GCM_SHA256',
    secret: hex(rfc.serverSecret),
    number: 1,
    header: rfc.serverHeader,
    payload: rfc.serverPayload,
    sealed: rfc.serverPacket,
  },
  {
    name: 'the ChaCha20 packet',
    suite: 'TLS_CHACHA20_POLY1305_SHA256',
    secret: chachaSecret,
    number: 654360564,
    header: '4200bff4',
    payload: '01',
    sealed: rfc.chachaPacket,
  },
];

describe.each(VERSIONS)('$name appendix A', ({ version, ...rfc }) => {
  it('derives the Initial secrets', () => {
    const { client, server } = initialSecrets(destinationId, version);
    expect(toHex(client)).toBe(rfc.clientSecret);
    expect(toHex(server)).toBe(rfc.serverSecret);
  });

  it('derives the secret after a key update', () => {
    const secret = Uint8Array.from(chachaSecret);
    advanceSecret('TLS_CHACHA20_POLY1305_SHA256', secret, version);
    expect(toHex(secret)).toBe(rfc.nextSecret);
  });

  it("computes the Retry's tag", () => {
    expect(toHex(retryIntegrityTag(destinationId, hex(rfc.retry.slice(0, -32)), version))).toBe(
      rfc.retry.slice(-32),
    );
  });

  describe.each(availableProviders())('with %s', (provider) => {
    it.each(packetsOf(rfc))(
      'protects and unprotects $name',
      ({ suite, secret, number, header, payload, sealed }) => {
        const payloads = payloadCipherFor(selectProvider(provider), suite, secret, version);
        const headers = headerCipherFor(selectProvider(provider), suite, secret, version);
        const packet = hex(header + payload + '00'.repeat(16));
        const [payloadStart, payloadEnd] = [header.length / 2, packet.length - 16];
        const numberStart = payloadStart - (packet[0] & 3) - 1;
        const toggleMask = () => {
          const mask = packet.slice(numberStart + 4, numberStart + 20);
          headers.samplesToMasks(mask, 1);
          packet[0] ^= mask[0] & (packet[0] & 0x80 ? 0x0f : 0x1f);
          for (let at = numberStart; at < payloadStart; at++) packet[at] ^= mask[1 + at - numberStart];
        };

        payloads.seal(packet, 0, payloadStart, payloadEnd, number);
        toggleMask();
        expect(toHex(packet)).toBe(sealed);
        toggleMask();
        expect(payloads.open(packet, 0, payloadStart, payloadEnd, number)).toBe(true);
        expect(toHex(packet.subarray(0, payloadEnd))).toBe(header + payload);
      },
    );
  });
});

it('gives the usage limits of RFC 9001 §6.6', () => {
  expect(aeadLimits('TLS_AES_256_GCM_SHA384')).toEqual({ confidentiality: 2 ** 23, integrity: 2 ** 52 });
  expect(aeadLimits('TLS_CHACHA20_POLY1305_SHA256')).toEqual({
    confidentiality: 2 ** 62,
    integrity: 2 ** 36,
  });
});
