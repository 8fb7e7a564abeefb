/**
 * Zero, for a field that counts a stream's bytes. V8 stores it as a double from the start. A plain 0 is stored as
 * a small integer, and the first count beyond those throws away all the compiled code that has seen the field.
 */
export const WIDE_ZERO = -0;
