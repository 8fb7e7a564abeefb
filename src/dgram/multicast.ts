/** node:dgram's multicast methods. Each checks its arguments at once, and returns what is left to do once bound. */
import { isIP } from 'node:net';
import type { Membership, Multicast } from '../socket/contract.ts';
import { coded, inNodeForm, systemError, wrongType } from './errors.ts';

type Step = (multicast: Multicast) => void;

function checkString(name: string, value: unknown): string {
  if (typeof value !== 'string') throw wrongType(name, 'a string', value);
  return value;
}

function named(method: string, step: Step): Step {
  return (multicast) => {
    try {
      step(multicast);
    } catch (error) {
      throw inNodeForm(error, method);
    }
  };
}

export const MEMBERSHIP_METHODS = [
  'addMembership',
  'dropMembership',
  'addSourceSpecificMembership',
  'dropSourceSpecificMembership',
] as const;

function toMembership(method: string, [first, second, third]: unknown[]): Membership {
  const text = (value: unknown): string | undefined => (value as string | null)?.toString();
  if (method.includes('Source'))
    return {
      source: checkString('sourceAddress', first),
      group: checkString('groupAddress', second),
      via: text(third),
    };
  if (!first) throw coded(TypeError, 'ERR_MISSING_ARGS', 'The "multicastAddress" argument must be specified');
  return { group: text(first)!, via: text(second) };
}

export function changeMembership(method: (typeof MEMBERSHIP_METHODS)[number], args: unknown[]): Step {
  const membership = toMembership(method, args);
  const { group, via = group, source = group } = membership;
  const family = isIP(group);
  if (family === 0 || isIP(via) !== family || isIP(source) !== family) throw systemError(method, 'EINVAL');
  return named(method, (multicast) => multicast.setMembership(membership, method.startsWith('add')));
}

export const SENDING_METHODS = {
  setMulticastInterface(via: unknown): Step {
    if (!isIP(checkString('interfaceAddress', via))) throw systemError('setMulticastInterface', 'EINVAL');
    return named('setMulticastInterface', (multicast) => multicast.setInterface(via as string));
  },

  setMulticastLoopback(isOn: unknown): Step {
    return named('setMulticastLoopback', (multicast) => multicast.setLoopback(Boolean(isOn)));
  },

  setMulticastTTL(ttl: unknown): Step {
    if (typeof ttl !== 'number') throw wrongType('ttl', 'a number', ttl);
    return named('setMulticastTTL', (multicast) => multicast.setTtl(ttl | 0));
  },
};
