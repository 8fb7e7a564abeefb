/** `ringstack doctor`: whether the xdp back end can run here, and what to do where it cannot. */
import { oneLine } from '../../common/messages.ts';
import { chooseBackend } from '../../socket/open.ts';
import { formatSection, hasProblem, problem } from './findings.ts';
import { checkLink, surveyLinks } from './link.ts';
import { checkMachine, surveyMachine } from './machine.ts';

const NOT_FOLLOWED = `The xdp back end follows the host's addresses, routes, hop limits, MTUs and neighbours.
It never applies connection tracking, rp_filter, cgroup BPF programs or ip_no_pmtu_disc, and it has
its own limits in place of the sysctls for buffers, fragments, neighbours and ICMP. See docs/xdp.md.`;
const NO_LINK = problem('there is no Ethernet interface', 'add one, or use the kernel back end');

/**
 * Checks the machine, and `iface` or else every Ethernet interface. Returns the exit code: 0 if the xdp
 * back end can run on one of them.
 */
export function runDoctor(iface?: string): number {
  // It throws on a platform that has no such back end.
  chooseBackend({ backend: 'xdp' });
  const machine = surveyMachine();
  const canSeeLinks = !machine.missingLibraries.includes('koffi');
  const links = canSeeLinks ? surveyLinks(iface) : [];

  const general = { ...checkMachine(machine), ...(canSeeLinks && links.length === 0 && { link: NO_LINK }) };
  const checked = links.map((link) => ({ name: link.name, findings: checkLink(link, machine) }));
  const usable = hasProblem(general) ? [] : checked.filter(({ findings }) => !hasProblem(findings));
  const verdict =
    usable.length > 0
      ? `The xdp back end can run on ${usable.map(({ name }) => name).join(', ')}.`
      : 'The xdp back end cannot run until the problems above are put right.';

  const sections = checked.map(({ name, findings }) => formatSection(name, findings));
  console.log(
    [formatSection('This machine', general), ...sections, NOT_FOLLOWED, oneLine(verdict)].join('\n\n'),
  );
  return usable.length > 0 ? 0 : 1;
}
