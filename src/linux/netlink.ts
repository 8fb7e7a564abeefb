/** Requests to the kernel by netlink. The kernel answers at once, so they are synchronous. */
import { SystemError } from '../../shim/errors.ts';
import { addressOf } from '../../shim/ffi.ts';
import { AF_NETLINK, check, libc, SOCK_RAW, withSocket } from '../../shim/libc.ts';
import { lazy } from '../common/runtime.ts';
import { ipToText } from './ip.ts';

export const NLM_F_ACK = 0x4;
export const NLM_F_DUMP = 0x300;
export const NLM_F_CREATE = 0x400;
const NLM_F_REQUEST = 0x1;
const NLM_F_MULTI = 0x2;
const NLM_F_DUMP_INTR = 0x10;
const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;

export const NETLINK_ROUTE = 0;

const MESSAGE_HEADER = 16;
const ATTRIBUTE_HEADER = 4;
const ATTRIBUTE_TYPE_MASK = 0x3fff;
const DUMP_ATTEMPTS = 5;

export interface Message {
  readonly type: number;
  readonly flags: number;
  readonly body: Buffer;
}

const aligned = (length: number): number => (length + 3) & ~3;
const inbox = lazy(() => Buffer.alloc(65_536));

/** The attributes that follow a message's fixed part, or that are nested in another attribute. */
export class Attributes {
  readonly #values = new Map<number, Buffer>();

  constructor(bytes: Buffer, start = 0) {
    for (let at = start; at + ATTRIBUTE_HEADER <= bytes.length;) {
      const length = Math.max(bytes.readUInt16LE(at), ATTRIBUTE_HEADER);
      const type = bytes.readUInt16LE(at + 2) & ATTRIBUTE_TYPE_MASK;
      this.#values.set(type, bytes.subarray(at + ATTRIBUTE_HEADER, at + length));
      at += aligned(length);
    }
  }

  bytes(type: number): Buffer | undefined {
    return this.#values.get(type);
  }

  u32(type: number): number | undefined {
    return this.bytes(type)?.readUInt32LE();
  }

  text(type: number): string | undefined {
    return this.bytes(type)?.toString().split('\0')[0];
  }

  ip(type: number): string | undefined {
    const bytes = this.bytes(type);
    return bytes && ipToText(bytes);
  }

  /** An Ethernet address; other links' addresses count as none. */
  mac(type: number): string | undefined {
    const bytes = this.bytes(type);
    return bytes?.length === 6 ? bytes.toString('hex').replace(/(..)(?!$)/g, '$1:') : undefined;
  }

  nested(type: number): Attributes {
    return new Attributes(this.bytes(type) ?? Buffer.alloc(0));
  }
}

export function attribute(type: number, value: Uint8Array | number): Buffer {
  const data = typeof value === 'number' ? new Uint8Array(Uint32Array.of(value).buffer) : value;
  const bytes = Buffer.alloc(ATTRIBUTE_HEADER + aligned(data.length));
  bytes.writeUInt16LE(ATTRIBUTE_HEADER + data.length, 0);
  bytes.writeUInt16LE(type, 2);
  bytes.set(data, ATTRIBUTE_HEADER);
  return bytes;
}

/** The messages of one read. */
export function readMessages(fd: number): Message[] {
  const length = check(libc().recv(fd, addressOf(inbox()), inbox().length, 0), 'read from netlink');
  const bytes = Buffer.from(inbox().subarray(0, length));
  const messages: Message[] = [];
  for (let at = 0; at < length; at += aligned(bytes.readUInt32LE(at))) {
    const body = bytes.subarray(at + MESSAGE_HEADER, at + bytes.readUInt32LE(at));
    messages.push({ type: bytes.readUInt16LE(at + 4), flags: bytes.readUInt16LE(at + 6), body });
  }
  return messages;
}

function readAnswer(fd: number, action: string): Message[] {
  const answer: Message[] = [];
  for (;;) {
    for (const message of readMessages(fd)) {
      if (message.type === NLMSG_ERROR || message.type === NLMSG_DONE) {
        const status = message.body.readInt32LE();
        if (status < 0) throw new SystemError(action, status);
        return answer;
      }
      answer.push(message);
      if (!(message.flags & NLM_F_MULTI)) return answer;
    }
  }
}

/** Sends one message and returns the bodies of the answer. `action` completes "cannot ...". */
export type Request = (action: string, type: number, flags: number, ...body: Uint8Array[]) => Buffer[];

/** Each request opens a socket of that netlink protocol. */
export function requestBy(protocol: number): Request {
  return (action, type, flags, ...body) =>
    withSocket(AF_NETLINK, SOCK_RAW, protocol, (fd) => exchange(fd, action, type, flags, body));
}

export const request = requestBy(NETLINK_ROUTE);

export function exchange(
  fd: number,
  action: string,
  type: number,
  flags: number,
  body: Uint8Array[],
): Buffer[] {
  const message = Buffer.concat([Buffer.alloc(MESSAGE_HEADER), ...body]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(type, 4);
  message.writeUInt16LE(flags | NLM_F_REQUEST, 6);

  for (let attempt = 1; ; attempt++) {
    check(libc().sendto(fd, addressOf(message), message.length, 0, 0, 0), action);
    const answer = readAnswer(fd, action);
    // A table that changed while it was being listed may have lost rows.
    const torn = answer.some((part) => part.flags & NLM_F_DUMP_INTR);
    if (!torn || attempt === DUMP_ATTEMPTS) return answer.map((part) => part.body);
  }
}
