/** The IP addresses that the kernel owns. */
import { domainOf, type Family } from './ip.ts';
import { Attributes, NLM_F_DUMP, request, type Request } from './netlink.ts';

const RTM_GETADDR = 22;
const IFADDRMSG_LENGTH = 8;
const IFA_ADDRESS = 1;
const IFA_LOCAL = 2;
const IFA_BROADCAST = 4;
const IFA_F_OPTIMISTIC = 0x04;
const IFA_F_TENTATIVE = 0x40;

export interface HostAddress {
  readonly interfaceIndex: number;
  readonly address: string;
  readonly prefixLength: number;
  readonly broadcast: string | undefined;
  /** Set while it cannot be used. */
  readonly tentative?: true;
}

/** An IPv6 address is not the host's until no neighbour has objected to it. */
const isTentative = (body: Buffer): boolean =>
  (body[2] & (IFA_F_TENTATIVE | IFA_F_OPTIMISTIC)) === IFA_F_TENTATIVE;

/** In the kernel's order, which puts an interface's primary addresses first. */
export function listAddresses(family: Family = 'IPv4', ask: Request = request): HostAddress[] {
  const query = Buffer.alloc(IFADDRMSG_LENGTH);
  query[0] = domainOf(family);
  // A kernel without the family answers with all the others.
  const bodies = ask('list the addresses', RTM_GETADDR, NLM_F_DUMP, query).filter(
    (body) => body[0] === query[0],
  );
  return bodies.map((body) => {
    const attributes = new Attributes(body, IFADDRMSG_LENGTH);
    return {
      interfaceIndex: body.readUInt32LE(4),
      // On a point-to-point link IFA_ADDRESS is the far end.
      address: attributes.ip(IFA_LOCAL) ?? attributes.ip(IFA_ADDRESS) ?? '',
      prefixLength: body[1],
      broadcast: attributes.ip(IFA_BROADCAST),
      ...(isTentative(body) && { tentative: true }),
    };
  });
}
