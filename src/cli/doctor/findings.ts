import { oneLine } from '../../common/messages.ts';

/** The outcome of one check. A `problem` stops the xdp back end; a `warning` costs speed or some packets. */
export type Finding =
  | { readonly level: 'ok'; readonly text: string }
  | { readonly level: 'warning' | 'problem'; readonly text: string; readonly remedy: string };

/** By the name of the check, in the order of printing. */
export type Findings = Readonly<Record<string, Finding>>;

export const ok = (text: string): Finding => ({ level: 'ok', text });
export const warning = (text: string, remedy: string): Finding => ({ level: 'warning', text, remedy });
export const problem = (text: string, remedy: string): Finding => ({ level: 'problem', text, remedy });

export function hasProblem(findings: Findings): boolean {
  return Object.values(findings).some(({ level }) => level === 'problem');
}

/** Remedies get pasted into a root shell, and an interface's name may hold nearly any character. */
export function shellWord(text: string): string {
  return /^[\w.@-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

export function formatSection(title: string, findings: Findings): string {
  const row = (level: string, check: string, text: string): string =>
    `  ${level.padEnd(9)}${check.padEnd(14)}${text}`;
  const rows = Object.entries(findings).flatMap(([check, finding]) => [
    row(finding.level, check, finding.text),
    ...(finding.level === 'ok' ? [] : [row('', '', `Remedy: ${finding.remedy}`)]),
  ]);
  return [title, ...rows].map(oneLine).join('\n');
}
