/** Explicit Congestion Notification: the low two bits of IP's type of service or traffic class (RFC 3168 §5). */
export const ECN_BITS = 0b11;

export const NOT_ECT = 0;
export const ECT_1 = 1;
export const ECT_0 = 2;
/** Congestion Experienced: a router marked the packet in place of dropping it. */
export const CE = 3;
