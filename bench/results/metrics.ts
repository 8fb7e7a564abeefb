/** Every figure that a run can have: its name in results.json and results.csv, and its heading in tables. */
import type { Category } from '../agent/categories.ts';
import type { Role } from '../lab/testbed.ts';

const OF_THE_RUN = {
  goodputMbps: 'Mbit/s',
  bytes: 'bytes',
  totalMs: 'total ms',
  connectMs: 'connect ms',
  firstByteMs: 'first byte ms',
  packetsLost: 'packets lost',
  bytesRetransmitted: 'bytes resent',
  linkPackets: 'packets on the link',
  linkDrops: 'kernel drops',
  softInterruptPercent: 'soft interrupts %',
  hardInterruptPercent: 'hard interrupts %',
  receivedPerSecond: 'packets/s received',
  sentPerSecond: 'packets/s sent',
  responsesPerSecond: 'responses/s',
  handshakesPerSecond: 'handshakes/s',
  serverCpuUsEach: 'server CPU µs each',
  clientCpuUsEach: 'client CPU µs each',
  idleCpuPercent: 'idle CPU %',
  msPerConnection: 'ms a connection',
  residentKbPerConnection: 'resident kB a connection',
  liveKbPerConnection: 'live kB a connection',
  delayP99Ms: 'delay p99 ms',
  delayMedianMs: 'delay median ms',
  probesLost: 'probes lost',
} as const;

export const CATEGORY_NAMES = {
  crypto: 'crypto',
  packetIo: 'packet I/O',
  connection: 'connection',
  fileIo: 'file I/O',
  gc: 'GC',
  jit: 'JIT',
  ffi: 'FFI',
  uncategorised: 'uncategorised',
} satisfies Record<Category, string>;

const OF_EACH_END = {
  CpuSecondsPerGib: 'CPU s/GiB',
  PeakMb: 'peak MB',
  SystemCalls: 'system calls',
  PacketsSent: 'packets sent',
  SystemCallsPerPacket: 'calls a packet',
  Drops: 'drops',
  BytesCopied: 'bytes copied',
  RxRing: 'RX ring',
  FillRing: 'fill ring',
  TxRing: 'TX ring',
  CompletionRing: 'completion ring',
  TimerLateMs: 'timer late p99 ms',
  ResidentGrowthMb: 'resident growth MB',
  LiveGrowthMb: 'live growth MB',
  Samples: 'samples',
} as const;

export type EndMetric = keyof typeof OF_EACH_END | `${Capitalize<Category>}Percent`;
export type Metric = keyof typeof OF_THE_RUN | `${Role}${EndMetric}`;
export type Figures = Partial<Record<Metric, number>>;

export function shareMetric(role: Role, category: Category): Metric {
  return `${role}${category[0].toUpperCase()}${category.slice(1)}Percent` as Metric;
}

export function figuresOf(role: Role, figures: Partial<Record<EndMetric, number>>): Figures {
  return Object.fromEntries(Object.entries(figures).map(([name, value]) => [role + name, value]));
}

function headingsOf(role: Role): [string, string][] {
  return [
    ...Object.entries(OF_EACH_END).map(([name, heading]) => [role + name, heading]),
    ...Object.entries(CATEGORY_NAMES).map(([name, heading]) => [
      shareMetric(role, name as Category),
      `${heading} %`,
    ]),
  ].map(([metric, heading]) => [metric, `${role} ${heading}`]);
}

export const HEADINGS = Object.fromEntries([
  ...Object.entries(OF_THE_RUN),
  ...headingsOf('server'),
  ...headingsOf('client'),
]) as Readonly<Record<Metric, string>>;

export const METRICS = Object.keys(HEADINGS) as Metric[];
