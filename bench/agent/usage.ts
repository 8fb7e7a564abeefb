/** What the kernel has counted for a process and for an interface. */
import { readFileSync } from 'node:fs';

/** USER_HZ is 100 on every architecture that Node runs on. */
export const TICK_MS = 10;
/** Positions in /proc/PID/stat after the name; each user time is followed by its system time. */
const OWN_TIME = 11;
const CHILDREN_TIME = 13;

export interface LinkCounters {
  readonly bytesReceived: number;
  /** A GSO send that is never cut up counts once. */
  readonly packetsReceived: number;
  /** By the interface, and by the kernel's UDP. */
  readonly drops: number;
}

function timeAt(pid: number, position: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return (Number(fields[position]) + Number(fields[position + 1])) * TICK_MS;
}

export function cpuMsOf(pid: number): number {
  return timeAt(pid, OWN_TIME);
}

/** Of all the children of this process that have ended. */
export function endedChildrenCpuMs(): number {
  return timeAt(process.pid, CHILDREN_TIME);
}

/** Undefined once the process has ended. */
export function peakBytesOf(pid: number): number | undefined {
  try {
    return 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]);
  } catch {
    return undefined;
  }
}

export function linkCounters(iface: string): LinkCounters {
  const read = (name: string): number =>
    Number(readFileSync(`/sys/class/net/${iface}/statistics/${name}`, 'utf8'));
  const udp = readFileSync('/proc/net/snmp', 'utf8').match(/^Udp: .*/gm)!;
  const [names, values] = udp.map((line) => line.split(' '));
  return {
    bytesReceived: read('rx_bytes'),
    packetsReceived: read('rx_packets'),
    drops: read('rx_dropped') + read('tx_dropped') + Number(values[names.indexOf('InErrors')]),
  };
}
