/** Sorts perf's samples into the study's five categories, and sets apart the three costs that C lacks. */
import { sourceOf } from './sources.ts';

export const CATEGORIES = [
  'crypto',
  'packetIo',
  'connection',
  'fileIo',
  'gc',
  'jit',
  'ffi',
  'uncategorised',
] as const;
export type Category = (typeof CATEGORIES)[number];

export interface Frame {
  readonly symbol: string;
  /** The file that holds the code. */
  readonly object: string;
}

export interface Shares {
  readonly samples: number;
  readonly percent: Readonly<Record<Category, number>>;
}

type Rules = readonly (readonly [RegExp, Category])[];

/** By source file. Helpers that every layer uses match none, and so count for their caller. */
const JAVASCRIPT: Rules = [
  [/^src\/(crypto|tls)\/|^shim\/(libcrypto|ipsec-mb)|@noble\/|^node:internal\/crypto/, 'crypto'],
  [/^src\/(socket|xsk|stack|device|checksum|eth|arp|ip|ipv4|ipv6|udp|filter|qdisc|host)\//, 'packetIo'],
  [/^shim\/poll|^node:dgram/, 'packetIo'],
  [/^src\/http3\/files\/(send-file|static-files)|^node:(internal\/)?fs/, 'fileIo'],
  [/^src\/(quic|http3|cli)\/|^node:internal\/webstreams|^node:(internal\/)?timers/, 'connection'],
];

const NATIVE: Rules = [
  [/v8::internal::.*(Scaveng|MarkCompact|Marking|Sweep|CollectGarbage|Evacuat)/, 'gc'],
  [
    /v8::internal::(compiler::|maglev::|baseline::|Compiler::|Deoptimizer|Optimiz\w*Compil|PerfBasicLogger)/,
    'jit',
  ],
  [/libIPSec_MB|^_?(aesni|aes|gcm|ossl|EVP|CRYPTO|ChaCha20|poly1305)_|node::crypto::/, 'crypto'],
  [/^(__)?(libc_|sys_|x64_sys_|arm64_sys_)?(send|recv)(to|from|m?msg)\b/, 'packetIo'],
  [
    /^(net_rx_action|xsk_|udp_|uv__udp|uv_udp)|node::UDPWrap|epoll_|^uv__(io_poll|poll_)|^uv_poll/,
    'packetIo',
  ],
  [/^(filemap_read|generic_perform_write|uv__fs_)|node::fs::/, 'fileIo'],
  [/^uv__run_(timers|check|idle)|node::Environment::(RunTimers|CheckImmediate)/, 'connection'],
  // koffi keeps no frame pointers, so its own time cannot be traced to a caller.
  [/koffi\.node$|^napi_/, 'ffi'],
];

const SCRIPT_POSITION = /^\w+:.* (\S+?):(\d+):\d+$/;

function categoryOfFrame({ symbol, object }: Frame): Category | undefined {
  const position = object.endsWith('.map') && SCRIPT_POSITION.exec(symbol);
  const [rules, name] = position
    ? [JAVASCRIPT, sourceOf(position[1], Number(position[2]))]
    : [NATIVE, `${symbol} ${object}`];
  return rules.find(([pattern]) => pattern.test(name))?.[1];
}

/** As in the study, the innermost frame that has a category decides: `memcpy` counts for its caller. */
export function categoryOf(stack: readonly Frame[]): Category {
  for (const frame of stack) {
    const category = categoryOfFrame(frame);
    if (category) return category;
  }
  return 'uncategorised';
}

/** Reads `perf script -F ip,sym,dso`: a frame a line, innermost first, and a blank line after each sample. */
export async function* stacksIn(lines: AsyncIterable<string> | Iterable<string>): AsyncGenerator<Frame[]> {
  let stack: Frame[] = [];
  for await (const line of lines) {
    const frame = /^\s*[\da-f]+ (.*) \((.*)\)$/.exec(line);
    if (frame) stack.push({ symbol: frame[1], object: frame[2] });
    else if (stack.length > 0) {
      yield stack;
      stack = [];
    }
  }
  if (stack.length > 0) yield stack;
}

export async function sharesOf(stacks: AsyncIterable<readonly Frame[]>): Promise<Shares> {
  const counts = new Map<Category, number>();
  let samples = 0;
  for await (const stack of stacks) {
    const category = categoryOf(stack);
    counts.set(category, (counts.get(category) ?? 0) + 1);
    samples++;
  }
  if (samples === 0) throw new Error('perf took no sample. Use a larger --size.');
  const percent = CATEGORIES.map((category) => [category, (100 * (counts.get(category) ?? 0)) / samples]);
  return { samples, percent: Object.fromEntries(percent) as Shares['percent'] };
}
