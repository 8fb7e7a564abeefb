/**
 * ARP: its messages, and a table of neighbours. Accessors take `(message, at)` and trust that `checkLength`
 * has passed; `parse` and `build` are the friendly forms.
 *
 * @module
 */
export * from './message.ts';
export * from './table.ts';
