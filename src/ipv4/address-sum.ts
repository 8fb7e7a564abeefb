/** What two addresses add to a pseudo-header's sum. It is not folded. */
export function addressSum(source: number, destination: number): number {
  return (source >>> 16) + (source & 0xffff) + (destination >>> 16) + (destination & 0xffff);
}
