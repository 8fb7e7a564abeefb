/** Parsers for the values of flags. Commander puts the flag's name and value in front of their messages. */
import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { InvalidArgumentError } from 'commander';
import { RingstackError } from '../../common/errors.ts';
import { fileError } from '../../common/messages.ts';
import { MAX_WORKERS } from '../../workers/protocol.ts';

export interface ListenAddress {
  readonly host: string;
  readonly port: number;
}

export function integer(min: number, max: number): (text: string) => number {
  return (text) => {
    const value = Number(text);
    if (/^\d+$/.test(text) && value >= min && value <= max) return value;
    throw new InvalidArgumentError(`Expected a whole number from ${min} to ${max}.`);
  };
}

export function workers(text: string): number | 'auto' {
  if (text === 'auto') return text;
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_WORKERS) return Number(text);
  throw new InvalidArgumentError(`Expected auto, or a whole number from 1 to ${MAX_WORKERS}.`);
}

export function powerOfTwo(text: string): number {
  const value = Number(text);
  if (Number.isInteger(Math.log2(value))) return value;
  throw new InvalidArgumentError('Expected a power of two, such as 0.5, 1, 2 or 4.');
}

/** `192.0.2.1:443`, `[::1]:443` or `localhost:443`. */
export function listenAddress(text: string): ListenAddress {
  const [, ipv6, name, port] = /^(?:\[(.+)\]|([\w.-]+)):(\d+)$/.exec(text) ?? [];
  if (!port || (ipv6 && isIP(ipv6) !== 6)) {
    throw new InvalidArgumentError('Expected IP:PORT, such as 127.0.0.1:4433, 0.0.0.0:443 or [::1]:4433.');
  }
  if (Number(port) > 65535) throw new InvalidArgumentError('Expected a port from 0 to 65535.');
  return { host: ipv6 ?? name, port: Number(port) };
}

/** Returns milliseconds. */
export function seconds(text: string): number {
  const milliseconds = Math.round(Number(text) * 1000);
  if (milliseconds >= 1 && milliseconds < 2 ** 31) return milliseconds;
  throw new InvalidArgumentError('Expected a number of seconds, such as 0.5 or 30.');
}

export function neighbour(text: string): [address: string, mac: string] {
  const [, address, mac] = /^(.+)=(.+)$/.exec(text) ?? [];
  if (!address) throw new InvalidArgumentError('Expected IP=MAC, such as 192.0.2.1=02:00:00:00:00:01.');
  return [address, mac];
}

/** For a flag that may be given several times. */
export function repeated<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, parse(text)];
}

/** For flags that do not go together, or a file that is of no use. */
export function refuse(message: string): never {
  throw new RingstackError('ERR_INVALID_OPTION', message);
}

/** The content of the file that `flag` names, if it was given. */
export function readFlagFile(flag: string, path: string | undefined): Buffer | undefined {
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (error) {
    throw fileError(`read ${flag} ${path}`, error);
  }
}
