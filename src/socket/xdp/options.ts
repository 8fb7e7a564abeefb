/** What only the xdp back end can be told. The sockets of one interface must agree on these. */
export interface XdpOptions {
  /** An address for the stack to own, which the kernel does not have, such as `10.0.0.9/24`. */
  ownAddress?: string;
  /** Accept UDP checksums that a virtual peer left unfinished. Default: on veth and virtio only. */
  partialChecksums?: boolean;
}
