/** The kernel's policy rules. */
import { domainOf, type Family } from './ip.ts';
import { Attributes, NLM_F_DUMP, request, type Request } from './netlink.ts';

const RTM_GETRULE = 34;
const RULE_HEADER_LENGTH = 12;
const FRA_SPORT_RANGE = 23;
const FRA_DPORT_RANGE = 24;

/** Whether a datagram's ports can decide its route. */
export function rulesSelectPorts(ask: Request = request, family: Family = 'IPv4'): boolean {
  const query = Buffer.alloc(RULE_HEADER_LENGTH);
  query[0] = domainOf(family);
  return ask('list the routing rules', RTM_GETRULE, NLM_F_DUMP, query).some((body) => {
    const attributes = new Attributes(body, RULE_HEADER_LENGTH);
    return body[0] === query[0] && (attributes.bytes(FRA_SPORT_RANGE) ?? attributes.bytes(FRA_DPORT_RANGE));
  });
}
