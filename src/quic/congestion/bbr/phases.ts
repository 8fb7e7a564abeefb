/** BBR's states. After DRAIN it cycles through DOWN, CRUISE, REFILL and UP, with a PROBE_RTT every five seconds. */

export interface Phase {
  readonly pacingGain: number;
  readonly windowGain: number;
  /** It sends faster than it knows to be safe, or prepares to. */
  readonly isProbing: boolean;
}

export const STARTUP: Phase = { pacingGain: 2.77, windowGain: 2, isProbing: true };
export const DRAIN: Phase = { pacingGain: 0.5, windowGain: 2, isProbing: false };
export const DOWN: Phase = { pacingGain: 0.9, windowGain: 2, isProbing: false };
export const CRUISE: Phase = { pacingGain: 1, windowGain: 2, isProbing: false };
export const REFILL: Phase = { pacingGain: 1, windowGain: 2, isProbing: true };
export const UP: Phase = { pacingGain: 1.25, windowGain: 2.25, isProbing: true };
export const PROBE_RTT: Phase = { pacingGain: 1, windowGain: 0.5, isProbing: false };
