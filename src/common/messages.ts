import { builtin } from './builtin.ts';
import { type Code, RingstackError, toError } from './errors.ts';

/** Words a failed file operation, without the system call and the temporary names of Node's own message. */
export function fileError(action: string, cause: unknown): RingstackError {
  const { code = 'ERR_FILE', errno = 0, message } = toError(cause) as NodeJS.ErrnoException;
  const reason = builtin?.('node:util').getSystemErrorMap().get(errno)?.[1] ?? message;
  return new RingstackError(code as Code, `cannot ${action}: ${reason}`, { cause });
}

/** One line, whatever a peer or a file name put into the message: no line breaks, no terminal escapes. */
export function oneLine(text: string): string {
  return text.replace(/\s*\n\s*/g, ' ').replace(/\p{Cc}/gu, '\ufffd');
}

export function warn(message: string): void {
  console.error(`ringstack: ${oneLine(message)}`);
}
