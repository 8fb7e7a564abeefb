import { VERSION_1 } from '../../crypto/keys.ts';
import { INITIAL, type TransportVersions } from '../../tls/session.ts';
import { type QuicError, violation } from '../errors.ts';
import { readVersions, versionName, writeVersions } from '../wire/header.ts';
import type { Connection } from './connection.ts';
import type { Handshake } from './handshake.ts';
import { PacketKeys } from './packet-keys.ts';

const failure = (detail: string): QuicError => violation('VERSION_NEGOTIATION_ERROR', detail);

/** Settles a connection's QUIC version, and with it the keys of its Initial packets (RFC 9368, RFC 9369 §4). */
export class Versions implements TransportVersions {
  /** Of the client's first flight, and so of a Retry and of 0-RTT packets. */
  chosen: number;
  /** Of all other packets. It is `chosen` until the server switches. */
  negotiated: number;
  /** The version that a client gave up because of a Version Negotiation packet. */
  refused: number | undefined;

  readonly #connection: Connection;
  readonly #handshake: Handshake;
  readonly #ours: readonly number[];

  constructor(connection: Connection, handshake: Handshake, chosen = connection.settings.quicVersions[0]) {
    this.#connection = connection;
    this.#handshake = handshake;
    this.#ours = connection.settings.quicVersions;
    this.chosen = this.negotiated = chosen;
  }

  /** Our version_information (RFC 9368 §3). A client that lists only its own version cannot be moved (§2.3). */
  get information(): Uint8Array {
    const { isServer, settings } = this.#connection;
    const available = isServer || settings.switchesVersion ? this.#ours : [this.chosen];
    return writeVersions([this.negotiated, ...available]);
  }

  /** RFC 9369 §6: a server that gave a ticket means to go on speaking the ticket's version. */
  startIn(version: number): boolean {
    if (version === this.chosen) return true;
    if (this.refused !== undefined || !this.#ours.includes(version)) return false;
    this.chosen = this.negotiated = version;
    this.deriveInitialKeys();
    return true;
  }

  /** What a client takes from a server's list. It stays with its original version if it can (RFC 9368 §4). */
  pickFrom(offered: readonly number[]): number | undefined {
    return [this.refused ?? this.chosen, ...this.#ours].find((version) => offered.includes(version));
  }

  /** RFC 9368 §2.1 */
  startAgainIn(version: number): void {
    this.refused = this.chosen;
    this.chosen = this.negotiated = version;
    this.deriveInitialKeys();
  }

  /** Call whenever the ID that they come from changes. */
  deriveInitialKeys(): void {
    this.#connection.spaces[INITIAL].installKeys(this.#initialKeys(this.negotiated));
  }

  /**
   * For an Initial packet in another version than the one that we send. A server that has switched still reads the
   * client's first version. A client follows a switch, unless a CRYPTO frame has settled the version (RFC 9369 §4.1).
   */
  otherInitialKeys(version: number): PacketKeys | undefined {
    const { spaces, isServer, settings } = this.#connection;
    const space = spaces[INITIAL];
    if (isServer) return space.otherKeys;
    if (!settings.switchesVersion || this.negotiated !== this.chosen || space.crypto.hasReceived)
      return undefined;
    return space.otherKeys ?? space.installOtherKeys(this.#initialKeys(version));
  }

  /** Takes the keys that have opened an Initial packet. */
  onInitial(keys: PacketKeys): void {
    if (this.#connection.isServer || keys.version === this.negotiated) return;
    this.negotiated = keys.version;
    this.#connection.spaces[INITIAL].swapKeys();
  }

  /** RFC 9368 §2.3, §4. A client that sends no version_information stays in its version. */
  acceptFromClient(information: Uint8Array | undefined): void {
    if (!information) return;
    const { spaces, settings } = this.#connection;
    const [chosen, ...available] = readVersions(information);
    if (chosen !== this.chosen)
      throw failure(`the client chose version ${versionName(chosen)}, but sent ${versionName(this.chosen)}`);
    const space = spaces[INITIAL];
    // A HelloRetryRequest has told the client that its version stays.
    if (!settings.switchesVersion || space.crypto.hasWritten) return;
    this.negotiated = this.#ours.find((version) => available.includes(version))!;
    if (this.negotiated === chosen) return;
    space.installOtherKeys(this.#initialKeys(this.negotiated));
    space.swapKeys();
  }

  /** RFC 9368 §4, §8: anyone can forge a packet's version or a Version Negotiation packet, but not this. */
  acceptFromServer(information: Uint8Array | undefined): void {
    // §8: silence means "only version 1". In another version it confirms no switch and no refusal.
    const assumed = this.chosen === VERSION_1 ? [VERSION_1, VERSION_1] : [this.chosen];
    const [confirmed, ...available] = information ? readVersions(information) : assumed;
    if (confirmed !== this.negotiated)
      throw failure(`the server did not confirm version ${versionName(this.negotiated)}`);
    if (this.refused === undefined) return;
    if (available.length === 0 || this.pickFrom([...available, confirmed]) !== this.chosen)
      throw failure(`the server did not confirm that it refuses version ${versionName(this.refused)}`);
  }

  #initialKeys(version: number): PacketKeys {
    const { provider, isServer } = this.#connection;
    return PacketKeys.initial(provider, this.#handshake.initialId, isServer, version);
  }
}
